import { escapeIdentifier, type Client } from 'pg';
import type { Move } from '../../connections/moves';
import type { RoleManager } from '../../connections/role-manager';
import { declarationOf } from '../../context/connection-class';
import { canonicalKey, type Key, type ShardBy } from '../../context/key';
import { findShardOfKey } from '../../context/key-lookup';
import { isUnknownShard, listNames, quoteName } from '../../errors';
import { reachesOf } from '../reach';
import type { Check, Verdict } from './check';
import { checkCollation, folded, tablesOfApp, type EntityTable } from './key-columns';

interface Column {
  readonly schema: string;
  readonly isVisible: boolean;
  readonly table: string;
  readonly column: string;
  readonly pages: number;
  /** Whether it is a date or a timestamp with no time zone. */
  readonly lacksZone: boolean;
}

type KeyColumn = Column & { readonly hydrate?: ((value: unknown) => unknown) | undefined };

const PAGES_SAMPLED = 500;
const KEYS_SAMPLED = 1000;
/** A move may be cleaned up between the sample and the question. */
const RECENT_SECONDS = 60;

const COLUMNS = `
  SELECT nspname AS schema, pg_table_is_visible(c.oid) AS "isVisible", relname AS "table", attname AS "column",
         atttypid = ANY ('{date,timestamp}'::regtype[]) AS "lacksZone",
         (coalesce((SELECT sum(pg_relation_size(relid)) FROM pg_partition_tree(c.oid)), pg_relation_size(c.oid))
           / current_setting('block_size')::int)::float8 AS pages
    FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace JOIN pg_attribute ON attrelid = c.oid
   WHERE relkind IN ('r', 'p') AND NOT relispartition AND relpersistence <> 't' AND NOT attisdropped
     AND lower(replace(attname, '_', '')) = ANY ($1) ORDER BY 1, 3`;

/** Samples each shard's writer for keys that its class's `shardBy` sends to another database. */
export const placementCheck: Check = {
  name: 'placement',
  prepare({ task }) {
    let entities: Promise<EntityTable[]> | undefined;
    return async (client, config) => {
      const verdicts: Verdict[] = [];
      for (const { manager } of reachesOf(task, config)) {
        const options = manager.connectionClass && declarationOf(manager.connectionClass)?.options;
        if (!options?.shardBy) continue;
        const tables = await (entities ??= tablesOfApp(task));
        const { found, missing } = await keyColumnsOf(client, manager, options.shardKey, tables);
        if (missing.length > 0) {
          const message = `Found no column ${listNames(missing)}, so its keys are not checked.`;
          verdicts.push({ level: 'warning', message });
        }
        const isHere = (shard: string): boolean =>
          (manager.shards.get(shard)?.get('writing')?.first.config.name ?? shard) === config.name;
        const shardBy = (key: Key): Promise<string> => findShardOfKey(manager, key);
        let moves: Promise<Move[]> | undefined;
        const isMoved = async (key: string): Promise<boolean> =>
          ((await (moves ??= manager.directory?.moves(RECENT_SECONDS))) ?? []).some(
            (move) => move.key === key && [move.source, move.target].some(isHere),
          );
        for (const column of found) {
          verdicts.push(await examine(client, column, shardBy, isHere, isMoved));
          verdicts.push(...(await checkCollation(client, { ...column, name: column.column })));
        }
      }
      return combine(verdicts);
    };
  },
};

async function keyColumnsOf(
  client: Client,
  { connectionClass }: RoleManager,
  shardKey: string | undefined,
  tables: readonly EntityTable[],
): Promise<{ found: KeyColumn[]; missing: string[] }> {
  const own = tables.filter((table) => table.connectionClass === connectionClass);
  const names = [shardKey, ...own.map(({ key }) => key?.column)].flatMap((name) => name ?? []);
  const { rows } = await client.query<Column>(COLUMNS, [names.map(folded)]);
  const isOf = (row: Column, { schema, table }: EntityTable): boolean =>
    folded(row.table) === folded(table) && (schema ? row.schema === schema : row.isVisible);

  // Tables that no entity describes, such as Prisma's, are known by the column's name alone.
  const found: KeyColumn[] = rows.filter(
    (row) =>
      row.isVisible &&
      folded(row.column) === folded(shardKey ?? '') &&
      !tables.some((table) => isOf(row, table)),
  );
  const missing: string[] = [];
  for (const table of own) {
    const { key } = table;
    if (!key) continue;
    const row = rows.find((one) => isOf(one, table) && folded(one.column) === folded(key.column));
    if (row) found.push({ ...row, hydrate: key.hydrate });
    else missing.push(`${table.table}.${key.column}`);
  }
  // Silence would read as "all is well", where Prisma's @map has only renamed the column.
  if (shardKey && found.length + missing.length === 0) missing.push(shardKey);
  return { found, missing };
}

async function examine(
  client: Client,
  { schema, table, column, pages, lacksZone, hydrate }: KeyColumn,
  shardBy: ShardBy,
  isHere: (shard: string) => boolean,
  isMoved: (key: string) => Promise<boolean>,
): Promise<Verdict> {
  // Prisma takes such a value for UTC, where pg and TypeORM take it for the process's own time.
  const value = lacksZone && !hydrate ? "key::timestamp AT TIME ZONE 'UTC'" : 'key';
  const { rows } = await client.query<{ key: unknown }>(
    `SELECT ${value} AS key FROM (SELECT DISTINCT ${escapeIdentifier(column)} AS key
       FROM ${escapeIdentifier(schema)}.${escapeIdentifier(table)} TABLESAMPLE SYSTEM ($1)) AS keys
      WHERE key IS NOT NULL ORDER BY random() LIMIT ${KEYS_SAMPLED}`,
    [Math.min(100, (100 * PAGES_SAMPLED) / Math.max(pages, 1))],
  );
  const strays: string[] = [];
  for (const row of rows) {
    const key = (hydrate ? hydrate(row.key) : row.key) as Key;
    const shard = await shardOf(shardBy, key);
    if (shard !== undefined && (isHere(shard) || (await isMoved(canonicalKey(key))))) continue;
    const home = shard === undefined ? 'no shard' : quoteName(shard);
    strays.push(`${quoteName(canonicalKey(key))} belongs on ${home}`);
  }
  if (strays.length === 0) return { level: 'ok', message: `${table} (${rows.length} keys)` };
  return {
    level: 'error',
    message: `${table}.${column}: ${strays.length} of ${rows.length} sampled keys are misplaced: ${strays.sort().slice(0, 3).join(', ')}. Move their rows, or restore the shardBy that put them here.`,
  };
}

async function shardOf(shardBy: ShardBy, key: Key): Promise<string | undefined> {
  try {
    return await shardBy(key);
  } catch (error) {
    if (isUnknownShard(error)) return undefined;
    throw error;
  }
}

function combine(verdicts: readonly Verdict[]): Verdict | undefined {
  if (verdicts.length === 0) return undefined;
  const faults = verdicts.filter(({ level }) => level !== 'ok');
  if (faults.length === 0) {
    const tables = listNames(verdicts.map(({ message }) => message));
    return { level: 'ok', message: `Every sampled key belongs here: ${tables}.` };
  }
  const level = faults.some((fault) => fault.level === 'error') ? 'error' : 'warning';
  return { level, message: faults.map(({ message }) => message).join(' ') };
}
