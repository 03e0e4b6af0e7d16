import { escapeIdentifier, escapeLiteral } from 'pg';
import { isWhole } from '../../directory/moves/tenant-table';
import { columnNames } from '../../tables/catalogue';
import type { TablePath } from '../../tables/description';
import type { TableMap } from '../../tables/table-map';
import { isSameTable } from '../../postgres/names';
import type { Side } from './side';
import {
  isNotOf,
  isOf,
  matching,
  nameOn,
  onlyOn,
  tenantTableOf,
  type TenantTable,
} from './tenant-tables';
import { areUnique } from './uniques';

/** A foreign key or a relation, of which one end or both move. */
export interface Crossing {
  readonly from: TenantTable;
  readonly columns: readonly string[];
  readonly fromMoves: boolean;
  readonly to: TenantTable;
  readonly referenced: readonly string[];
  readonly toMoves: boolean;
}

type End = TablePath & { readonly schema: string; readonly isPartitioned: boolean };

const end = (table: string): string =>
  `(SELECT json_build_object('schema', nspname, 'name', relname, 'isPartitioned', relkind = 'p')::text
      FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace WHERE c.oid = ${table})`;

// The table map lacks the foreign keys that lead into or out of the shard's schemas.
const FOREIGN_KEYS = `
  SELECT ${end('conrelid')} AS "from", ${columnNames('conrelid', 'conkey')} AS columns,
         ${end('confrelid')} AS "to", ${columnNames('confrelid', 'confkey')} AS referenced
    FROM pg_constraint
   WHERE contype = 'f' AND conparentid = 0 AND ARRAY[conrelid, confrelid]::regclass[] && $1::regclass[] ORDER BY oid`;

export async function foreignKeysOf(
  side: Side,
  tables: readonly TenantTable[],
): Promise<Crossing[]> {
  const rows = await side.ask(FOREIGN_KEYS, [tables.map((table) => nameOn(side, table))]);
  return rows.map((row) => {
    const [from, to] = [row.from, row.to].map((text) => JSON.parse(text as string) as End) as [
      End,
      End,
    ];
    return between(side, tables, [from, row.columns as string[]], [to, row.referenced as string[]]);
  });
}

/** The foreign keys, and the relations that only an ORM knows, by which a row can lead out of its tenant. */
export async function referencesOf(
  side: Side,
  map: TableMap,
  tables: readonly TenantTable[],
): Promise<Crossing[]> {
  const all = await foreignKeysOf(side, tables);
  // A relation with another class's table is followed on that class's database.
  const own = map.tables.filter(
    ({ kind, isView }) => !isView && kind !== 'global' && kind !== 'other',
  );
  for (const table of own) {
    for (const { constraint, columns, referenced, parent: path } of table.references) {
      const parent = own.find((one) => one === map.find(path));
      if (constraint || !parent) continue;
      const one = between(side, tables, [table, columns], [parent, referenced]);
      const isExact = async (): Promise<boolean> =>
        await areUnique(side, tenantTableOf(side, parent), referenced);
      if (one.fromMoves ? await isExact() : one.toMoves) all.push(one);
    }
  }
  return crossingsOf(all);
}

/**
 * The references that can cross tenants: all but those that include the key, and those that tie a
 * child to its parent.
 */
export function crossingsOf(references: readonly Crossing[]): Crossing[] {
  return references.filter(({ from, columns, fromMoves, to, referenced, toMoves }) => {
    if (!fromMoves || !toMoves) return true;
    const pairs = (one: string | null | undefined, other: string | null | undefined): boolean =>
      columns.some((column, at) => column === one && referenced[at] === other);
    const { through } = from;
    if (through?.parent === to)
      return !through.columns.every((column, at) => pairs(column, through.referenced[at]));
    return !pairs(from.column, to.column) && !(isWhole(from) && isWhole(to));
  });
}

/** The condition for the rows `c` at these `ctid`s, or else for all. */
export function isAt(places: readonly string[] | undefined): string {
  return places ? `c.ctid = ANY (${escapeLiteral(`{"${places.join('","')}"}`)}::tid[])` : 'true';
}

/** A query for the `count` of the tenant's rows whose reference leads to no row. */
export function danglingSql(side: Side, crossing: Crossing, key: string): string {
  const { from, columns, to, referenced } = crossing;
  return `SELECT count(*)::float8 AS count FROM ${onlyOn(side, from)} c
           WHERE ${isOf(side, from, key, 'c.')} AND num_nulls(${columns.map((one) => `c.${escapeIdentifier(one)}`).join()}) = 0
             AND NOT EXISTS (SELECT FROM ${onlyOn(side, to)} p WHERE ${matching(['c.', columns], ['p.', referenced])})`;
}

/** Whether a row that stays refers to one of the tenant's. With `places`, only the rows at those count. */
export async function isReferredTo(
  side: Side,
  crossing: Crossing,
  key: string,
  places?: readonly string[],
): Promise<boolean> {
  const { from, columns, to, referenced } = crossing;
  const found = await side.ask(
    `SELECT FROM ${onlyOn(side, from)} c JOIN ${onlyOn(side, to)} p ON ${matching(['c.', columns], ['p.', referenced])}
      WHERE ${isOf(side, to, key, 'p.')} AND ${isNotOf(side, from, key, 'c.')} AND ${isAt(places)} LIMIT 1`,
  );
  return found.length > 0;
}

function between(
  { home }: Side,
  tables: readonly TenantTable[],
  [child, columns]: [End, readonly string[]],
  [parent, referenced]: [End, readonly string[]],
): Crossing {
  const find = ({ schema, name, isPartitioned }: End): TenantTable => {
    const table = { schema: schema === home ? null : schema, name, column: null, isPartitioned };
    return tables.find((one) => isSameTable(one, table)) ?? table;
  };
  const [from, to] = [find(child), find(parent)];
  const [fromMoves, toMoves] = [tables.includes(from), tables.includes(to)];
  return { from, columns, fromMoves, to, referenced, toMoves };
}
