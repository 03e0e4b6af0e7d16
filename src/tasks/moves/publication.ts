import { objectName, type Move } from './move';
import { lacksKey, replicaIdentitiesOf } from './replica-identity';
import { objectionTo, type Side } from './side';
import { existsOn, isOf, nameOn, onlyOn, type TenantTable } from './tenant-tables';

type Ends = Pick<Move, 'id' | 'key' | 'tables' | 'source'>;

const BOUNDS = `
  SELECT string_agg(concat_ws(' ', relname, pg_get_partkeydef(oid), pg_get_expr(relpartbound, oid)), ', ' ORDER BY relname) AS bounds
    FROM pg_partition_tree($1::regclass) JOIN pg_class ON oid = relid`;

/** The same text for two tables that are partitioned alike. */
export async function partitionsOf(side: Side, table: TenantTable): Promise<unknown> {
  return (await side.ask(BOUNDS, [nameOn(side, table)]))[0]?.bounds;
}

/**
 * The tables or partitions to publish, as SQL. A new partition inherits a primary key but no other
 * replica identity; it would join its root's publication, and the server would refuse its updates.
 * An unlogged partition is refused only if it is named: published through its root, its writes are
 * silently skipped.
 */
async function publishedOf(side: Side, table: TenantTable): Promise<string[]> {
  const all = table.isPartitioned ? await replicaIdentitiesOf(side, table) : [];
  if (all.every((one) => one.isByPrimaryKey && one.covers && one.isLogged))
    return [onlyOn(side, table)];
  return all.filter(({ isLeaf }) => isLeaf).map(({ name }) => `ONLY ${name}`);
}

/**
 * TRUNCATE is not published: it ignores the row filter, and would delete the target's other
 * tenants. The server rejects an unpublishable write only when one starts, so each table is tested
 * at once.
 */
export async function publicationSql(move: Ends, more: readonly string[] = []): Promise<string> {
  const { source, key } = move;
  const listed = [...more];
  const trials: string[] = [];
  for (const table of move.tables.filter(({ isUnpublished }) => !isUnpublished)) {
    const filter = table.column === null ? '' : ` WHERE (${isOf(source, table, key)})`;
    for (const name of await publishedOf(source, table)) listed.push(name + filter);
    for (const one of await replicaIdentitiesOf(source, table))
      if (one.isLeaf && !lacksKey(one)) trials.push(`EXPLAIN DELETE FROM ONLY ${one.name}`);
  }
  const create = `CREATE PUBLICATION ${objectName(move)} ${listed.length > 0 ? `FOR TABLE ${listed.join(', ')}` : ''}
                    WITH (publish = 'insert, update, delete', publish_via_partition_root = true)`;
  return [create, ...trials].join('; ');
}

/**
 * Marks the tables that replication cannot take: children, and those that the source refuses, as for a
 * key of a type that is not built in, or from PostgreSQL 18 a generated column in the replica identity.
 */
export async function markUnpublished(move: Ends & Pick<Move, 'target'>): Promise<TenantTable[]> {
  const { source, target } = move;
  const isRefused = async (tables: readonly TenantTable[]): Promise<boolean> =>
    (await objectionTo(source, await publicationSql({ ...move, tables }))) !== undefined;
  const selectable = move.tables.filter(({ through }) => !through);
  // A user that lacks the privilege to publish anything is refused by a check, which names that.
  const isAnyRefused = (await isRefused(selectable)) && !(await isRefused([]));
  const hasOtherLeaves = async (table: TenantTable): Promise<boolean> =>
    (await publishedOf(source, table))[0] !== onlyOn(source, table) &&
    (await existsOn(target, table)) &&
    (await partitionsOf(source, table)) !== (await partitionsOf(target, table));

  const marked = new Map<TenantTable, TenantTable>();
  for (const table of move.tables) {
    const { through } = table;
    const parent = through && (marked.get(through.parent) as TenantTable);
    if (parent)
      marked.set(table, { ...table, through: { ...through, parent }, isUnpublished: true });
    else if ((isAnyRefused && (await isRefused([table]))) || (await hasOtherLeaves(table)))
      marked.set(table, { ...table, isUnpublished: true });
    else marked.set(table, table);
  }
  return [...marked.values()];
}

const UNPUBLISHED = `
  SELECT c.oid::regclass::text AS name FROM unnest($1::regclass[]) AS root, pg_class c
   WHERE c.oid IN (SELECT root UNION SELECT relid FROM pg_partition_tree(root)) AND relkind <> 'p'
     AND (relpersistence <> 'p' OR NOT EXISTS (
           SELECT FROM pg_publication_rel JOIN pg_publication p ON p.oid = prpubid
            WHERE pubname = $2 AND prrelid IN (root, c.oid)))`;

const UNSUBSCRIBED = `
  SELECT coalesce(to_regclass(name)::text, name) AS name FROM unnest($1::text[]) AS name
   WHERE NOT EXISTS (SELECT FROM pg_subscription_rel JOIN pg_subscription s ON s.oid = srsubid
                      WHERE subname = $2 AND srrelid = to_regclass(name))`;

/**
 * The tables and partitions whose writes replication silently skips. Each end knows a table by its
 * OID, so one that is dropped and recreated on either is skipped, as a new partition may be.
 */
export async function unreplicated(move: Ends & Pick<Move, 'target'>): Promise<string[]> {
  const { source, target, tables } = move;
  const name = objectName(move);
  const roots = tables.filter((one) => !one.isUnpublished).map((one) => nameOn(source, one));
  const published = await source.ask(
    "SELECT format('%I.%I', schemaname, tablename) AS name FROM pg_publication_tables WHERE pubname = $1",
    [name],
  );
  return [
    ...(await source.ask(UNPUBLISHED, [roots, name])),
    ...(await target.ask(UNSUBSCRIBED, [published.map((row) => row.name), name])),
  ].map((row) => row.name as string);
}
