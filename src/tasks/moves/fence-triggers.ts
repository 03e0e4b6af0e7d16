import { escapeIdentifier, escapeLiteral } from 'pg';
import { isWhole, type ParentLink } from '../../directory/moves/tenant-table';
import { digestOf } from '../../sharding/strategies/strategy';
import { isSameTable } from '../../postgres/names';
import type { Move } from './move';
import type { Crossing } from './references';
import { replicaIdentitiesOf } from './replica-identity';
import type { Side } from './side';
import { isOf, nameOn, onlyOn, type TenantTable } from './tenant-tables';

/** What one table needs for a move. */
export interface TableTriggers {
  readonly table: TenantTable;
  /** The statement that makes each, by its name. */
  readonly triggers: ReadonlyMap<string, string>;
  /** Idempotent SQL that creates the functions that the triggers call. */
  readonly prerequisite: string;
}

type Ends = Pick<Move, 'id' | 'key' | 'tables' | 'kept' | 'source' | 'offline'>;

export function lockOf({ id }: Pick<Move, 'id'>): number {
  return Number.parseInt(id.slice(0, 7), 16);
}

export function triggerPrefix({ id }: Pick<Move, 'id'>): string {
  return `connects_to_fence_${id}_`;
}

/**
 * The prefix of the move's function names. The table's position in the move follows it, so a
 * parent's name sorts before its children's.
 */
export function functionPrefix({ id }: Pick<Move, 'id'>, { shard }: Side): string {
  return `owns_${id}_${digestOf(shard).toString('hex', 0, 4)}_`;
}

/** The fence's triggers on one side, and on the source those that tell a live move what it must know. */
export async function triggersFor(
  move: Ends,
  side: Side,
  crossings: readonly Crossing[] = [],
): Promise<TableTriggers[]> {
  const { id, tables } = move;
  const isSource = side === move.source;
  const isLive = isSource && !move.offline;
  const all: TableTriggers[] = [];
  for (const table of [...tables, ...(isSource ? move.kept : [])]) {
    const { condition, prerequisite } = await ownerTest(move, side, table);
    const [before, after] = [condition('OLD.'), condition('NEW.')];
    const triggers = new Map<string, string>();
    const on = `ON ${nameOn(side, table)}`;
    const rows = (event: string, when: string): string =>
      `${event} ${on} FOR EACH ROW WHEN (${when})`;
    const add = (
      name: string,
      firing: string,
      call: string,
      ...more: (string | number)[]
    ): void => {
      const values = [id, side.shard, ...more].map((value) => escapeLiteral(String(value)));
      const sql = `CREATE TRIGGER "${name}" ${firing} EXECUTE FUNCTION connects_to.${call}(${values.join()})`;
      triggers.set(name, sql);
    };
    const prefix = triggerPrefix(move);

    add(`${prefix}insert`, rows('AFTER INSERT', after), 'fence', lockOf(move));
    add(`${prefix}update`, rows('AFTER UPDATE', `${before} OR ${after}`), 'fence', lockOf(move));
    add(`${prefix}delete`, rows('AFTER DELETE', before), 'fence', lockOf(move));
    add(`${prefix}truncate`, `BEFORE TRUNCATE ${on}`, 'fence', lockOf(move));

    // A child whose parent's id has just changed had no parent for a moment, and has not changed hands.
    const wasOthers = table.through ? `NOT ${before}` : `(${before}) IS NOT TRUE`;
    const given = `${wasOthers} AND ${after}`;
    // A transaction that writes this row's children may have passed the fence, and still be open at
    // the switch.
    if (isSource && tables.some(({ through }) => through?.parent === table))
      add(`${prefix}was_given`, rows('AFTER UPDATE', given), 'refuse_parent');
    // Replication turns an update that brings a row into the filter into an insert, which would
    // lack unchanged TOASTed values. Triggers fire in name order, and this one must run after the
    // app's.
    else if (isLive && (await logsChangesOnly(side, table)))
      add(`~${prefix}given`, rows('BEFORE UPDATE', given), 'write_whole');

    const isAt = (end: 'from' | 'to'): boolean =>
      isLive && crossings.some((one) => isSameTable(one[end], table));
    // A row with no key, or a child whose parent is yet to come, may turn out to be the tenant's.
    if (isAt('from'))
      add(
        `${prefix}written`,
        rows('AFTER INSERT OR UPDATE', `(${after}) IS NOT FALSE`),
        'note_write',
      );
    if ((isAt('from') || isAt('to')) && !isWhole(table)) {
      const changesHands = `((${before}) IS TRUE) <> ((${after}) IS TRUE)`;
      add(`${prefix}written_key`, rows('AFTER UPDATE', changesHands), 'note_write', 'anywhere');
    }
    all.push({ table, triggers, prerequisite });
  }
  return all;
}

async function logsChangesOnly(side: Side, table: TenantTable): Promise<boolean> {
  if (table.column === null || table.isUnpublished) return false;
  return (await replicaIdentitiesOf(side, table)).some(({ isFull }) => !isFull);
}

interface OwnerTest {
  readonly condition: (row: string) => string;
  readonly prerequisite: string;
}

/**
 * A trigger's condition takes no subquery, so a child's calls a function, which gives null for a row
 * with no parent. Its body is parsed once, and so follows a table or a column that is renamed.
 */
async function ownerTest(move: Ends, side: Side, table: TenantTable): Promise<OwnerTest> {
  const { through } = table;
  if (!through) return { condition: (row) => isOf(side, table, move.key, row), prerequisite: '' };
  const place = String(move.tables.indexOf(table)).padStart(5, '0');
  const name = `connects_to.${functionPrefix(move, side)}${place}`;
  const columns = await inTableOrder(side, table, through);
  const types = columns.map((column) => `${nameOn(side, table)}.${escapeIdentifier(column)}%TYPE`);
  const link = through.columns.map(
    (column, at) =>
      `p.${escapeIdentifier(through.referenced[at] as string)} = $${columns.indexOf(column) + 1}`,
  );
  return {
    condition: (row) => `${name}(${columns.map((one) => row + escapeIdentifier(one)).join()})`,
    // The function is volatile so that it sees a parent that is newer than the statement's
    // snapshot, as a foreign key does.
    prerequisite: `CREATE OR REPLACE FUNCTION ${name}(${types.join()}) RETURNS boolean LANGUAGE sql VOLATILE SECURITY DEFINER
       RETURN (SELECT bool_or((${isOf(side, through.parent, move.key, 'p.')}) IS TRUE)
                 FROM ${onlyOn(side, through.parent)} p WHERE ${link.join(' AND ')});
       GRANT EXECUTE ON FUNCTION ${name} TO PUBLIC`,
  };
}

/** The order in which the catalogue gives a trigger's columns back. */
async function inTableOrder(
  side: Side,
  table: TenantTable,
  { columns }: ParentLink,
): Promise<string[]> {
  const rows = await side.ask(
    'SELECT attname FROM pg_attribute WHERE attrelid = $1::regclass AND attname = ANY ($2) ORDER BY attnum',
    [nameOn(side, table), columns],
  );
  return rows.map(({ attname }) => attname as string);
}
