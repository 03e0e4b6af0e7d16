import { ConnectsToError, quoteName } from '../../errors';
import { hasTable } from '../../postgres/own-tables';
import type { MoveRecord } from './move';
import { fenceOn, hasRows, receiptOn } from './receipts';
import { sharesTables } from './refusals';
import type { Side } from './side';

/** The shard whose rows are to be deleted, under the name that the move knew, and the tenant's own. */
export interface Copies {
  readonly doomed: Side;
  readonly home: Side;
}

/**
 * Proves from the servers' identities that the two shards are different databases. A replica or a
 * clone of the doomed one is recognized by its fence.
 */
export async function proveApart(move: MoveRecord, { doomed, home }: Copies): Promise<void> {
  if (doomed.home !== home.home) return;
  const isCopy = (await fenceOn({ ...home, shard: doomed.shard }, move))?.move === move.id;
  if (isCopy || doomed.identities.areOne(doomed.config, home.config))
    throw sharesTables(doomed.shard, home.shard);
}

/**
 * Proves that `doomed` is the database that the tenant left. Only this move's fence distinguishes
 * it from another that the entry now leads to.
 */
export async function proveGone(move: MoveRecord, doomed: Side): Promise<void> {
  const fence = await fenceOn(doomed, move);
  if (fence?.move !== move.id) {
    throw refusal(
      move,
      doomed,
      `it lacks this move's fence, so it is another database, or was restored. Mend its entry. If the old one is lost, run tenants:cleanup --forget ${doomed.shard}.`,
    );
  }
  if (fence.state === 'gone') return;
  throw refusal(
    move,
    doomed,
    `its fence is ${fence.state}, so it has lost the end of the move, and may have newer rows. Copy those that count, and there run UPDATE connects_to.fences SET state = 'gone' WHERE move = '${move.id}'.`,
  );
}

/** `leaving` is a later move from the home, which has not switched. */
export async function proveReplaced(
  move: MoveRecord,
  copies: Copies,
  leaving: MoveRecord | undefined,
): Promise<void> {
  const doubt = await doubtOfHome(move, copies, leaving);
  if (doubt === undefined) return;
  const { doomed, home } = copies;
  throw refusal(
    move,
    doomed,
    `they may be the last copy: ${home.shard} ${doubt}. Check the tenant's rows there, and copy those that it lacks. Then run tenants:cleanup with this key and --trust-home.`,
  );
}

async function doubtOfHome(
  move: MoveRecord,
  { doomed, home }: Copies,
  leaving: MoveRecord | undefined,
): Promise<string | undefined> {
  const fence = await fenceOn(home, move);
  if (fence && fence.move !== leaving?.id)
    return `has a fence that says ${fence.state}, so it failed over or was restored, and lost the end of a move`;

  const receipt = await receiptOn(home, move);
  const isVouchedFor = receipt?.moves.includes(move.id) === true;
  const leftNone = move.step !== 'aborted' && (await receiptOn(doomed, move))?.leftBy !== move.id;
  if (leftNone ? !(await hasTable(home.ask, 'fences')) : !isVouchedFor)
    return 'has no record of the move, so it was made anew or restored';

  // A tenant may have deleted its own rows, which leaves the tables' files as they were.
  if (isVouchedFor && receipt?.hasSameFiles) return undefined;
  if ((await hasRows(home, move)) || !(await hasRows(doomed, move))) return undefined;
  return 'has no row of the tenant';
}

function refusal({ key }: MoveRecord, { shard }: Side, reason: string): ConnectsToError {
  return new ConnectsToError(
    'MOVE_REFUSED',
    `The rows of ${quoteName(key)} on ${shard} were not deleted, since ${reason}`,
  );
}
