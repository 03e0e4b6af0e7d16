import { escapeIdentifier, escapeLiteral } from 'pg';
import type { ParentLink, TenantTable } from '../../directory/moves/tenant-table';
import { ConfigurationError } from '../../errors';
import { quotedTable } from '../../postgres/names';
import type { MappedTable, TableMap } from '../../tables/table-map';
import type { DirectoryTask } from '../directory-task';
import { readTableMap, type TableOptions } from '../table-map';
import type { Side } from './side';

export type { TableOptions, TenantTable };

/** A table of a tenant's own shard that is not copied, since the target has the same rows. */
export interface KeptTable extends TenantTable {
  /** As the move found it. */
  readonly checksum: string | null;
}

/** What one shard has. A table that is another class's, or is skipped, is in none of the lists. */
export interface Catalogue {
  readonly map: TableMap;
  readonly keyed: TenantTable[];
  readonly keyless: TenantTable[];
  /** Those of `keyless` that are children, each after its parent. */
  readonly children: TenantTable[];
  /** The views that have the key column. */
  readonly views: TenantTable[];
}

export function tenantTableOf({ home }: Pick<Side, 'home'>, table: MappedTable): TenantTable {
  return {
    schema: table.schema === home ? null : table.schema,
    name: table.name,
    column: table.kind === 'keyed' ? table.key.column : null,
    isPartitioned: table.isPartitioned,
  };
}

export function labelOf({ schema, name }: TenantTable): string {
  return schema === null ? name : `${schema}.${name}`;
}

export function nameOn({ home }: Side, { schema, name }: TenantTable): string {
  return quotedTable({ schema: schema ?? home, name });
}

/** The table's name in SQL, excluding its inheritance children, which are listed separately. */
export function onlyOn(side: Side, table: TenantTable): string {
  return `${table.isPartitioned ? '' : 'ONLY '}${nameOn(side, table)}`;
}

/** SQL that equates the columns of two rows, pair by pair. Each `row` ends in a dot. */
export function matching(
  [row, columns]: readonly [string, readonly string[]],
  [otherRow, others]: readonly [string, readonly string[]],
): string {
  const pair = (column: string, at: number): string =>
    `${row}${escapeIdentifier(column)} = ${otherRow}${escapeIdentifier(others[at] as string)}`;
  return columns.map(pair).join(' AND ');
}

/** A query for `select`'s result on the parent of a child's row. */
function ofParent(
  side: Side,
  { columns, parent, referenced }: ParentLink,
  row: string,
  select: (parentRow: string) => [value: string, condition: string],
): string {
  const alias = `connects_to_${depthOf(parent)}`;
  const [value, condition] = select(`${alias}.`);
  const link = matching([`${alias}.`, referenced], [row, columns]);
  return `(SELECT ${value} FROM ${onlyOn(side, parent)} ${alias} WHERE ${link} AND ${condition})`;
}

function depthOf({ through }: TenantTable): number {
  return through ? 1 + depthOf(through.parent) : 0;
}

/** The condition for a tenant's rows. `row` qualifies the columns, and ends in a dot. */
export function isOf(side: Side, table: TenantTable, key: string, row?: string): string {
  const { column, through } = table;
  if (column !== null) return `${row ?? ''}${escapeIdentifier(column)} = ${escapeLiteral(key)}`;
  if (!through) return 'true';
  const parents = (parent: string): [string, string] => [
    '',
    isOf(side, through.parent, key, parent),
  ];
  return `EXISTS ${ofParent(side, through, row ?? `${nameOn(side, table)}.`, parents)}`;
}

/** The opposite, for which a row with no key counts too. */
export function isNotOf(side: Side, table: TenantTable, key: string, row?: string): string {
  const condition = isOf(side, table, key, row);
  // Only NOT EXISTS is planned as a join.
  return table.through ? `NOT ${condition}` : `(${condition}) IS NOT TRUE`;
}

/** The key of a row, as text. */
export function keyOf(side: Side, { column, through }: TenantTable, row: string): string {
  if (!through) return column === null ? 'NULL::text' : `${row}${escapeIdentifier(column)}::text`;
  return ofParent(side, through, row, (parent) => [keyOf(side, through.parent, parent), 'true']);
}

/** What follows FROM, for a tenant's rows. */
export function rowsOn(side: Side, table: TenantTable, key: string): string {
  return `${onlyOn(side, table)} WHERE ${isOf(side, table, key)}`;
}

export async function existsOn(side: Side, table: TenantTable): Promise<boolean> {
  const sql = 'SELECT WHERE to_regclass($1) IS NOT NULL';
  return (await side.ask(sql, [nameOn(side, table)])).length > 0;
}

/** What the table map says of one shard. Raises if two things disagree about a table. */
export async function catalogueOf(
  { task, manager }: DirectoryTask,
  side: Side,
  options: TableOptions,
): Promise<Catalogue> {
  const map = await readTableMap(task, manager, side, options);
  const { tables } = map;
  const disputed = tables.find((one) => one.kind === 'undecided' && one.isDisputed && !one.isView);
  if (disputed) {
    throw new ConfigurationError(
      `Cannot tell whose rows ${disputed.label} has: ${disputed.reason}. Say what it is in the tables of ${manager.name}. shards:check prints the line.`,
    );
  }
  const those = (fits: (table: MappedTable) => boolean): TenantTable[] =>
    tables.filter(fits).map((table) => tenantTableOf(side, table));
  const keyed = those(({ kind, isView }) => kind === 'keyed' && !isView);
  return {
    map,
    keyed,
    keyless: those(
      ({ kind, isView }) => ['child', 'everywhere', 'undecided'].includes(kind) && !isView,
    ),
    children: keyed.flatMap((table) => descendantsOf(side, map, table)),
    views: those(({ kind, isView }) => kind === 'keyed' && isView),
  };
}

function descendantsOf(side: Side, map: TableMap, parent: TenantTable): TenantTable[] {
  return map.tables.flatMap((table) => {
    if (table.kind !== 'child' || table.isView) return [];
    const { columns, referenced, parent: path } = table.through;
    if (path.name !== parent.name || path.schema !== (parent.schema ?? side.home)) return [];
    const child = { ...tenantTableOf(side, table), through: { columns, parent, referenced } };
    return [child, ...descendantsOf(side, map, child)];
  });
}
