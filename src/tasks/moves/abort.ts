import { warn } from '../../config/warning';
import { ConnectsToError, quoteName } from '../../errors';
import type { DirectoryTask } from '../directory-task';
import { cleanUp } from './cleanup';
import { dropTriggers, setFence, triggersOf } from './fence';
import type { MoveRecord } from './move';
import { DEFAULT_TIMEOUT, type MoveTenantOptions } from './options';
import { fenceOn, hasRows, recordStay } from './receipts';
import type { Records } from './records';
import { sharesTables } from './refusals';
import { addressOf, findAddress, locationOf, withLockedSide, type Side } from './side';
import { ANY_COPY_SLOTS, dropPublication } from './unsubscribe';

/**
 * Undoes a move that has not switched. The source has every write, so reopening it is enough, even
 * if the target is down. Rows on the target that cannot be deleted now stay recorded for cleanup.
 */
export async function abortMove(
  run: DirectoryTask,
  records: Records,
  record: MoveRecord,
  { timeout = DEFAULT_TIMEOUT, onStep }: MoveTenantOptions,
): Promise<void> {
  const timeoutMs = timeout * 1000;
  const { key, target } = record;
  await withSourceOf(run, record, async (home) => {
    if (record.step !== 'aborted') await records.step(record.id, 'abort');
    onStep?.({ step: 'abort' });
    await reopen(run, records, record, home, timeoutMs);
    try {
      const address = await addressOf(run, target);
      const failure = address.identities.failureOf(address.config);
      if (failure) throw failure;
      await withLockedSide(address, key, (doomed) =>
        cleanUp({ ...record, step: 'aborted' }, { doomed, home }, records, { timeoutMs }),
      );
    } catch (error) {
      if (!(error instanceof ConnectsToError)) throw error;
      if (!record.offline) await dropPublication({ ...record, timeoutMs }, home, ANY_COPY_SLOTS);
      warn(
        'CONNECTS_TO_MOVE_LEFTOVERS',
        `The move of ${quoteName(key)} is undone, and its copy stays on ${target} until tenants:cleanup. If ${target} is lost, add --forget ${target}. ${error.message}`,
      );
    }
    onStep?.({ step: 'aborted' });
  });
}

/**
 * Connects to the move's source, and checks that its entry has not been repointed at the target.
 */
export async function withSourceOf(
  run: DirectoryTask,
  { key, source, target }: MoveRecord,
  work: (source: Side) => Promise<void>,
): Promise<void> {
  const [from, to] = [await addressOf(run, source), await findAddress(run, target)];
  if (to && (await locationOf(from)) === (await locationOf(to))) throw sharesTables(source, target);
  await withLockedSide(from, key, work);
}

/** The source's half of an abort. It is idempotent while the tenant lives there. */
export async function reopen(
  run: DirectoryTask,
  records: Records,
  record: MoveRecord,
  source: Side,
  timeoutMs: number,
): Promise<void> {
  const move = { ...record, timeoutMs };
  // The publication goes first. If a parent's deletion were replicated, cleanup could not find its
  // children on the target.
  await dropPublication(move, source);
  const isFenced = (await fenceOn(source, move))?.move === move.id;
  // A source that was recreated or restored gets no receipt, since the target may have the only
  // copy of the rows.
  if (isFenced && ((await triggersOf(move, source)).length > 0 || (await hasRows(source, move))))
    await recordStay(move, source);
  if (isFenced) await setFence(move, source, 'open');
  if (record.step !== 'aborted') await records.mark(undefined);
  run.link.changed({ key: move.key });
  await dropTriggers(move, source);
  if (isFenced) await setFence(move, source, undefined);
  await records.step(move.id, 'aborted');
}
