import { escapeIdentifier } from 'pg';
import { isTenants, type MappedTable } from '../../tables/table-map';
import { nameOn, tenantTableOf } from '../moves/tenant-tables';
import { areUnique, uniquesLackingKey, type Unique } from '../moves/uniques';
import { onEachShard, sqlNameOf, tenantTablesOf, type Obstacle, type Shard } from './check';

interface Column {
  readonly name: string;
  readonly isUuid: boolean;
  readonly default: string | null;
}

/** In an index's comment, it says that the app or a provider never gives a value twice. */
const PROMISE = 'unique across shards';
const RANDOM = /(uuid|random|nanoid|cuid|ulid|ksuid)\w*"?\(/i;

const COLUMNS = `
  SELECT attname AS name, atttypid = 'uuid'::regtype AS "isUuid", pg_get_expr(adbin, adrelid) AS "default"
    FROM pg_attribute LEFT JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum)
   WHERE attrelid = $1::regclass AND attnum > 0`;

/** A unique index in which two tenants may want the same value. */
export interface Contested {
  readonly table: MappedTable;
  readonly unique: Unique;
  /** The column that would separate them, if there is one. */
  readonly key: string | undefined;
}

type Tables = Pick<Shard, 'side' | 'map' | 'sequences'>;

export const uniquesCheck = onEachShard('unique indexes', async (shard) =>
  (await findContested(shard)).map(obstacleOf),
);

export async function findContested(shard: Tables): Promise<Contested[]> {
  const { side, map } = shard;
  const found: Contested[] = [];
  for (const table of tenantTablesOf(map)) {
    const stored = tenantTableOf(side, table);
    const uniques = await uniquesLackingKey(side, stored);
    if (uniques.length === 0) continue;
    const { rows } = await side.client.query<Column>(COLUMNS, [nameOn(side, stored)]);
    // In a table with one row for each tenant, adding the key would make the index enforce nothing.
    const key =
      stored.column !== null && !(await areUnique(side, stored, [stored.column]))
        ? stored.column
        : undefined;
    for (const unique of uniques) {
      const columns = rows.filter(({ name }) => unique.columns.includes(name));
      if (!staysUnique(shard, table, unique, columns)) found.push({ table, unique, key });
    }
  }
  return found;
}

function staysUnique(
  { map, sequences }: Tables,
  table: MappedTable,
  unique: Unique,
  columns: readonly Column[],
): boolean {
  if (unique.comment?.includes(PROMISE)) return true;
  // All the rows of one parent are on one shard. An undecided parent has its own finding first.
  const hasParent = table.references.some((reference) => {
    const parent = map.find(reference.parent);
    const counts = reference.isRequired || !unique.definition.includes(' NULLS NOT DISTINCT');
    const isHeld = reference.columns.every((one) => unique.columns.includes(one));
    return parent && (isTenants(parent) || parent.kind === 'undecided') && counts && isHeld;
  });
  if (hasParent) return true;

  // Columns that a sequence fills are covered by another check.
  const filled = sequences.flatMap((one) => one.columns);
  return columns.some(
    (column) =>
      filled.some(
        (one) =>
          one.column === column.name && one.table === table.name && one.schema === table.schema,
      ) ||
      RANDOM.test(column.default ?? '') ||
      table.descriptions.some(({ randomColumns }) => randomColumns?.includes(column.name)) ||
      (column.isUuid && isOwnId(table, unique)),
  );
}

/**
 * Whether the column is the row's own id, and not one that two tenants may both hold, such as a
 * user's.
 */
export function isOwnId(
  { references }: MappedTable,
  { isPrimary, columns, parts }: Unique,
): boolean {
  const [column = ''] = columns;
  const isReference = references.some((one) => one.columns.includes(column));
  return isPrimary && parts.length === 1 && !isReference && !/.(_id|Id)$/.test(column);
}

function obstacleOf({ table, unique, key }: Contested): Obstacle {
  const found = {
    table: table.label,
    message: `${table.label} (${unique.parts.join(', ')}) would hold only within each shard.`,
  };
  const promise = `COMMENT ON INDEX ${unique.name} IS '${PROMISE}';`;
  if (isOwnId(table, unique)) {
    const advice =
      'The app gives these ids. If they are random, say so. Else make them so, or a move is refused when two shards have the same.';
    return { ...found, level: 'warning', advice, sql: promise };
  }
  if (table.kind === 'child' && !unique.isReferenced) {
    const advice =
      'Two shards could take the same value. If each tenant may have its own, give the table the key with keys:backfill, and run this again. If the values are random, or a global table keeps them unique, say so.';
    return { ...found, level: 'error', advice, sql: promise };
  }
  if (key === undefined || unique.isReferenced) {
    const advice =
      'Two shards could take the same value, and the key cannot help: the table has one row for each tenant, or a foreign key depends on the index. Keep the values unique in a global table, or make them random. Then say so.';
    return { ...found, level: 'error', advice, sql: promise };
  }
  const advice = `Two shards could take the same value. Add the key, here and in the ORM, if each tenant may have its own. If the values are random, or a global table keeps them unique, say so instead: COMMENT ON INDEX name IS '${PROMISE}'.`;
  return { ...found, level: 'error', advice, sql: withKey(table, key, unique) };
}

export function withKey(table: MappedTable, column: string, unique: Unique): string {
  const { name, constraint, definition, isExclusion } = unique;
  const key = escapeIdentifier(column);
  if (constraint === null) {
    const rest = definition.slice(definition.search(/ USING \w+ \(/));
    const own = name.match(/("([^"]|"")*"|[^".]+)$/)?.[0];
    return `DROP INDEX ${name}; CREATE UNIQUE INDEX ${own} ON ${sqlNameOf(table)}${rest.replace('(', () => `(${key}, `)};`;
  }
  const quoted = escapeIdentifier(constraint);
  const widened = definition.replace('(', () => `(${key}${isExclusion ? ' WITH =' : ''}, `);
  const extension = definition.startsWith('EXCLUDE USING gist')
    ? 'CREATE EXTENSION IF NOT EXISTS btree_gist; '
    : '';
  return `${extension}ALTER TABLE ${sqlNameOf(table)} DROP CONSTRAINT ${quoted}, ADD CONSTRAINT ${quoted} ${widened};`;
}
