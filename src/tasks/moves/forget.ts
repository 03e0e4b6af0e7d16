import { warn } from '../../config/warning';
import { ConnectsToError, quoteName } from '../../errors';
import type { DirectoryTask } from '../directory-task';
import { reopen, withSourceOf } from './abort';
import { dropTriggers, setFence } from './fence';
import type { MoveRecord } from './move';
import { fenceOn, hasWholeCopy, receiptOn, recordStay } from './receipts';
import { isUnfinished, leftoversShard, type Records } from './records';
import { addressOf, findAddress, lagOf, withLockedSide, withReadOnlySide } from './side';
import { ANY_COPY_SLOTS, dropPublication, dropSubscription } from './unsubscribe';

/** Whether the move waits for that shard. */
export function needsShard(move: MoveRecord, shard: string): boolean {
  if (!isUnfinished(move)) return leftoversShard(move) === shard;
  return move.source === shard || move.target === shard;
}

/**
 * Finishes a move without a shard that is lost, and releases its other end. It deletes no row: if
 * the lost shard is the tenant's home, the other shard has the only copy, which stays recorded.
 */
export async function forgetShard(
  run: DirectoryTask,
  records: Records,
  record: MoveRecord,
  lost: string,
  timeoutMs: number,
): Promise<void> {
  await checkLost(run, record, lost);
  let move = record;
  if (isUnfinished(move)) {
    const end = lost === move.source ? endOnTarget : endOnSource;
    await end(run, records, { ...move, timeoutMs });
    move = { ...move, step: move.step === 'finish' ? 'moved' : 'aborted' };
    await records.step(move.id, move.step);
    run.link.changed({ key: move.key });
  }
  if (leftoversShard(move) === lost)
    await records.end(move.id, move.step === 'aborted' ? 'aborted' : 'cleaned', lost, 0);
}

type Timed = MoveRecord & { readonly timeoutMs: number };

/**
 * Checks that the shard is really lost, since forgotten rows are no longer hidden from queries
 * across shards.
 */
async function checkLost(run: DirectoryTask, move: MoveRecord, shard: string): Promise<void> {
  const address = await findAddress(run, shard);
  if (!address) return;
  await address.identities.ask([address.config]);
  if (!address.identities.of(address.config)) return;
  if ((await withReadOnlySide(address, (side) => fenceOn(side, move)))?.move !== move.id) return;
  throw new ConnectsToError(
    'MOVE_REFUSED',
    `${shard} is not lost: it answers, and has the fence of ${quoteName(move.key)}. Finish or abort that move, and run tenants:cleanup without --forget.`,
  );
}

async function endOnTarget(run: DirectoryTask, records: Records, move: Timed): Promise<void> {
  await withLockedSide(await addressOf(run, move.target), move.key, async (target) => {
    await dropSubscription(move, target);
    if (move.step !== 'finish') {
      if ((await fenceOn(target, move))?.move === move.id) await setFence(move, target, 'gone');
      return await records.mark(undefined);
    }
    if (await hasWholeCopy({ ...move, target })) await recordStay(move, target);
    else if (!(await receiptOn(target, move))?.moves.includes(move.id)) {
      warn(
        'CONNECTS_TO_MOVE_INCOMPLETE',
        `${move.target} has lost the end of the move of ${quoteName(move.key)}, as after a failover, and may lack some of its rows. It is the tenant's home all the same, since ${move.source} is lost.`,
      );
    }
    await dropTriggers(move, target);
    await setFence(move, target, undefined);
    const seconds = await lagOf(target);
    await (seconds > 0 ? records.mark('arrived', seconds) : records.mark(undefined));
  });
}

async function endOnSource(run: DirectoryTask, records: Records, move: Timed): Promise<void> {
  await withSourceOf(run, move, async (source) => {
    await dropPublication(move, source, move.offline ? undefined : ANY_COPY_SLOTS);
    if (move.step === 'finish') {
      throw new ConnectsToError(
        'MOVE_UNFINISHED',
        `${quoteName(move.key)} has switched to ${move.target}, so its rows on ${move.source} may be the last copy. Only the move's slot was dropped. Restore ${move.target} or make it anew, and run the same tenants:move, which takes the tenant back if its rows are not there.`,
      );
    }
    await records.step(move.id, 'abort');
    await reopen(run, records, move, source, move.timeoutMs);
  });
}
