import { setTimeout as delay } from 'node:timers/promises';
import { NOTICE_MS } from '../../connections/moves';
import type { DirectoryTask } from '../directory-task';
import { dropTriggers, setFence, triggersOf } from './fence';
import { removeLeftovers } from './leftovers';
import type { MoveRecord } from './move';
import { proveApart, proveGone, proveReplaced, type Copies } from './proof';
import { fenceOn, hasRows } from './receipts';
import { isUnfinished, leftoversShard, type Records } from './records';
import { findAddress, lagOf, locationOf, type ShardAddress, type Side } from './side';
import { existsOn } from './tenant-tables';
import { dropPublication, dropSubscription } from './unsubscribe';

interface Way {
  readonly timeoutMs: number;
  /** Takes the user's word that the home has the tenant's rows. */
  readonly trustHome?: boolean | undefined;
}

/**
 * Deletes the rows that a finished move left on its source, or an aborted one on its target, after
 * checking that they are not the only copy. Returns the number of rows.
 */
export async function cleanUp(
  move: MoveRecord,
  { doomed: side, home }: Copies,
  records: Records,
  { timeoutMs, trustHome }: Way,
): Promise<number> {
  const doomed = { ...side, shard: leftoversShard(move) };
  const copies = { doomed, home };
  const isAborted = move.step === 'aborted';
  await proveApart(move, copies);
  if (isAborted) await shutOut(move, copies, timeoutMs);
  if (!isAborted || (await mayHaveCopied(move, doomed))) {
    await proveGone(move, doomed);
    const leaving = (await records.moves()).find(isUnfinished);
    if (trustHome) await removeStaleFence(move, home, leaving, timeoutMs);
    else await proveReplaced(move, copies, leaving);
  }
  if (!isAborted) {
    await records.step(move.id, 'cleanup');
    await delay(NOTICE_MS);
  }
  const rows = await removeLeftovers(move, doomed, timeoutMs);
  await records.end(move.id, isAborted ? 'aborted' : 'cleaned', doomed.shard, await lagOf(doomed));
  return rows;
}

/** The move whose leftovers are in the tables of `shard`. Leftovers on a lost shard are ignored. */
export async function moveLeftOn(
  run: DirectoryTask,
  records: Records,
  shard: ShardAddress,
): Promise<MoveRecord | undefined> {
  for (const move of (await records.moves()).reverse()) {
    const address = await findAddress(run, leftoversShard(move));
    if (address && (await locationOf(address)) === (await locationOf(shard))) return move;
  }
  return undefined;
}

/**
 * Whether the target may have rows of the move. An early abort leaves no rows and perhaps no fence,
 * but a renamed table may hide some.
 */
async function mayHaveCopied(move: MoveRecord, target: Side): Promise<boolean> {
  for (const table of (await triggersOf(move, target)).length > 0 ? move.tables : [])
    if (!(await existsOn(target, table))) return true;
  return await hasRows(target, move);
}

/** The target's half of an abort. It deletes no row. */
async function shutOut(
  record: MoveRecord,
  { doomed, home }: Copies,
  timeoutMs: number,
): Promise<void> {
  const move = { ...record, timeoutMs };
  const copySlots = await dropSubscription(move, doomed);
  if (copySlots && home.shard === move.source) await dropPublication(move, home, copySlots);
  if ((await fenceOn(doomed, move))?.move === move.id) await setFence(move, doomed, 'gone');
}

/**
 * Removes a fence that reappeared when the tenant's shard lost the end of a move. It would refuse
 * the tenant's writes, and migrations, forever.
 */
async function removeStaleFence(
  move: MoveRecord,
  home: Side,
  leaving: MoveRecord | undefined,
  timeoutMs: number,
): Promise<void> {
  const id = (await fenceOn(home, move))?.move;
  if (id === undefined || id === leaving?.id) return;
  await dropSubscription({ id, timeoutMs }, home);
  await dropTriggers({ id, timeoutMs }, home);
  await setFence(move, home, undefined);
}
