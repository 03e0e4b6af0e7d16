import { escapeIdentifier, escapeLiteral } from 'pg';
import { isWhole } from '../../directory/moves/tenant-table';
import { ConnectsToError, quoteName } from '../../errors';
import { dropTriggers, triggersOf, type FencedTable } from './fence';
import type { MoveRecord } from './move';
import { crossingsOf, foreignKeysOf, isReferredTo, type Crossing } from './references';
import { deleteRows } from './rows';
import type { Side } from './side';
import {
  existsOn,
  isOf,
  labelOf,
  matching,
  nameOn,
  onlyOn,
  rowsOn,
  type TenantTable,
} from './tenant-tables';

/**
 * Deletes a move's rows from the shard that the tenant does not live on, and then its triggers.
 * Returns the number of rows.
 */
export async function removeLeftovers(
  { id, key, tables, kept, target }: MoveRecord,
  side: Side,
  timeoutMs: number,
): Promise<number> {
  const nameOf = async (table: TenantTable): Promise<unknown> =>
    (await side.ask('SELECT to_regclass($1)::text AS name', [nameOn(side, table)]))[0]?.name;
  const staying = new Set<unknown>();
  for (const table of kept) staying.add(await nameOf(table));
  const fenced = (await triggersOf({ id }, side)).filter(
    ({ table, columns }) => columns && !staying.has(table),
  );
  // A migration may have renamed a table, or dropped a trigger to change the type of its column.
  const recorded = new Map<unknown, TenantTable>();
  for (const table of tables) {
    // On the source, only its triggers prove that a whole table is still the one that moved.
    const isKnown = isWhole(table)
      ? side.shard === target && (await existsOn(side, table))
      : await isAsRecorded(side, table);
    if (isKnown) recorded.set(await nameOf(table), table);
  }
  for (const crossing of crossingsOf(await foreignKeysOf(side, [...recorded.values()]))) {
    if (!crossing.toMoves) continue;
    const from = await nameOf(crossing.from);
    if (crossing.fromMoves) await checkUnreferenced(side, crossing, key);
    else if (!fenced.some(({ table }) => table === from)) await checkNoOrphans(side, crossing, key);
  }

  // Children are found through their parents, and so go first.
  const renamed = fenced
    .filter(({ table, owns }) => owns && !recorded.has(table))
    .sort((one, other) => (String(one.owns) < String(other.owns) ? 1 : -1));
  const rows = await deleteRows(side, [
    ...renamed.map((table) => fencedRows(table, key)),
    ...[...recorded.values()].reverse().map((table) => rowsOn(side, table, key)),
    ...fenced.filter(({ owns }) => !owns).map((table) => fencedRows(table, key)),
  ]);
  await dropTriggers({ id, timeoutMs }, side);
  return rows;
}

function fencedRows({ table, isPartitioned, columns, owns }: FencedTable, key: string): string {
  const names = (columns ?? []).map(escapeIdentifier).join();
  const condition = owns
    ? `${owns}(${names})`
    : names
      ? `${names} = ${escapeLiteral(key)}`
      : 'true';
  return `${isPartitioned ? '' : 'ONLY '}${table} WHERE ${condition}`;
}

/**
 * Whether the table and the columns that identify the tenant's rows still have their recorded
 * names.
 */
async function isAsRecorded(side: Side, table: TenantTable): Promise<boolean> {
  const has = async (one: TenantTable, columns: readonly (string | null)[]): Promise<boolean> => {
    const sql = 'SELECT FROM pg_attribute WHERE attrelid = to_regclass($1) AND attname = ANY ($2)';
    return (await side.ask(sql, [nameOn(side, one), columns])).length === columns.length;
  };
  const { column, through } = table;
  if (!through) return await has(table, [column]);
  return (
    (await has(table, through.columns)) &&
    (await has(through.parent, through.referenced)) &&
    (await isAsRecorded(side, through.parent))
  );
}

/**
 * Checks that no row that stays refers to the leftovers. Foreign keys are not enforced as they are
 * deleted, and the fence allows other tenants' writes.
 */
async function checkUnreferenced(side: Side, crossing: Crossing, key: string): Promise<void> {
  if (!(await isReferredTo(side, crossing, key))) return;
  throw new ConnectsToError(
    'MOVE_REFUSED',
    `On ${side.shard}, rows of ${labelOf(crossing.from)} that stay refer by ${crossing.columns.join(', ')} to rows that ${quoteName(key)} has left in ${labelOf(crossing.to)}. Nothing was deleted. Undo those references, and run this again.`,
  );
}

/**
 * A migration may have filled a new table from the leftover rows. Deleting them would then break
 * its foreign key.
 */
async function checkNoOrphans(side: Side, crossing: Crossing, key: string): Promise<void> {
  const { from, columns, to, referenced } = crossing;
  const rows = `${onlyOn(side, from)} c WHERE EXISTS (SELECT FROM ${onlyOn(side, to)} p WHERE ${matching(['c.', columns], ['p.', referenced])} AND ${isOf(side, to, key, 'p.')})`;
  if ((await side.ask(`SELECT FROM ${rows} LIMIT 1`)).length === 0) return;
  throw new ConnectsToError(
    'MOVE_REFUSED',
    `On ${side.shard}, rows of ${labelOf(from)}, which was not in the move, refer to rows that ${quoteName(key)} has left in ${labelOf(to)}. Nothing was deleted. If a migration made them, and the tenant's home has its own, run this on ${side.shard} and try again: DELETE FROM ${rows}`,
  );
}
