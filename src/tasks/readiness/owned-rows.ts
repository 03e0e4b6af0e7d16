import { escapeIdentifier } from 'pg';
import { folded, type Reference } from '../../tables/description';
import type { MappedTable } from '../../tables/table-map';
import { nameOn, tenantTableOf } from '../moves/tenant-tables';
import { areUnique } from '../moves/uniques';
import { sqlNameOf, tenantTablesOf, type Obstacle, type Shard } from './check';

/** The tenant's table to whose rows those of an undecided table belong. */
interface Owner {
  readonly table: MappedTable;
  /** As SQL, between `own` and `t0`. */
  readonly join: string;
  readonly evidence: string;
}

/**
 * Reports an undecided table whose rows seem to belong to tenants in a way that no rule can
 * express. It needs the key column.
 */
export async function asOwned(shard: Shard, table: MappedTable): Promise<Obstacle | undefined> {
  const { side, map } = shard;
  const owner = await ownerOf(shard, table);
  const chain = owner ? [owner.table, ...map.parentsOf(owner.table)] : [];
  const root = chain.at(-1);
  if (!owner || root?.kind !== 'keyed') return undefined;
  const column = map.nameForKey(root.key.column);
  if (!column) return undefined;

  const [key] = await side.ask(
    'SELECT format_type(atttypid, atttypmod) AS type FROM pg_attribute WHERE attrelid = $1::regclass AND attname = $2',
    [nameOn(side, tenantTableOf(side, root)), root.key.column],
  );
  const joins = chain.flatMap((one, at) =>
    one.kind === 'child' ? joinOf(one.through, `t${at}`, `t${at + 1}`) : [],
  );
  const [name, added] = [sqlNameOf(table), escapeIdentifier(column)];
  const source = `t${chain.length - 1}.${escapeIdentifier(root.key.column)}`;
  const from = chain.map((one, at) => `${sqlNameOf(one)} t${at}`).join(', ');
  return {
    level: 'error',
    table: table.label,
    message: `${table.label} has no key, and its rows seem to be the tenants': ${owner.evidence}.`,
    advice:
      "A move would leave these tables' rows behind. If they are the tenants', add the key, here and in the ORM, and have the app write it. Fill a large table in batches. If not, say what it is in the class's tables.",
    sql: `ALTER TABLE ${name} ADD ${added} ${String(key?.type)}; UPDATE ${name} own SET ${added} = ${source} FROM ${from} WHERE ${[owner.join, ...joins].join(' AND ')};`,
  };
}

async function ownerOf({ side, map }: Shard, table: MappedTable): Promise<Owner | undefined> {
  const tenants = tenantTablesOf(map);
  const [only, another] = tenants.flatMap((from) =>
    from.references.flatMap((link) => (map.find(link.parent) === table ? { from, link } : [])),
  );
  if (!only) return namedIn(table, tenants);

  // The tenants' table refers to this one, as a document does to its content. A profile refers to a
  // shared user in the same way, so the app must confirm.
  const { from, link } = only;
  const isKey = from.kind === 'keyed' && link.columns.includes(from.key.column);
  if (another || isKey || !table.descriptions.some(({ isAssigned }) => isAssigned))
    return undefined;
  if (!(await areUnique(side, tenantTableOf(side, from), link.columns))) return undefined;
  const evidence = `${from.label} refers to them one to one`;
  return { table: from, join: joinOf(link, 't0', 'own'), evidence };
}

/** By a column with no foreign key and no relation, as `storeId` is for `document_stores`. */
function namedIn(table: MappedTable, tenants: readonly MappedTable[]): Owner | undefined {
  const singular = (name: string): string => folded(name).replace(/s$/, '');
  const parents = tenants.filter(({ columns }) => columns.includes('id'));
  for (const column of table.columns) {
    const stem = /^(.+)id$/.exec(folded(column))?.[1];
    if (!stem || table.references.some(({ columns }) => columns.includes(column))) continue;
    const exact = parents.find(({ name }) => singular(name) === stem);
    const alike = parents.filter(({ name }) => singular(name.split('_').at(-1) ?? '') === stem);
    const parent = exact ?? (alike.length === 1 ? alike[0] : undefined);
    if (!parent) continue;
    // With no foreign key, nothing has kept the two types alike.
    const join = `own.${escapeIdentifier(column)}::text = t0.id::text`;
    return { table: parent, join, evidence: `${column} is named after ${parent.label}` };
  }
  return undefined;
}

function joinOf({ columns, referenced }: Reference, child: string, parent: string): string {
  return columns
    .map(
      (column, at) =>
        `${child}.${escapeIdentifier(column)} = ${parent}.${escapeIdentifier(referenced[at] as string)}`,
    )
    .join(' AND ');
}
