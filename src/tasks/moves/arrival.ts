import { ConnectsToError, quoteName } from '../../errors';
import { addTriggers, dropTriggers, setFence, stateOf, triggersOf } from './fence';
import { triggersFor } from './fence-triggers';
import type { Move } from './move';
import type { Records } from './records';
import { countRows } from './rows';

/**
 * After the switch, throws if the target has failed over to a replica that lacks the move's last
 * commit. If the tenant cannot have written there, its key is switched back to the source, which
 * has every row.
 */
export async function checkArrived(
  move: Move,
  records: Records,
  changed: () => void,
): Promise<void> {
  const { id, key, source, target } = move;
  const state = await stateOf(move, target);
  if (state === 'open') return;
  if (state === 'arriving') {
    // Version 1 of the fence put no triggers on the target, and never opened it.
    if ((await triggersOf(move, target)).length === 0) return;
  } else {
    // The target's fence is removed only after this has been set.
    if ((await stateOf(move, source)) === 'gone') return;
    await checkUnwritten(move);
  }
  await records.changing(async () => {
    await records.switch(id, source.shard);
    await records.step(id, 'abort');
  });
  changed();
  throw new ConnectsToError(
    'MOVE_MISMATCH',
    `${target.shard} has lost the end of the move, as after a failover. ${quoteName(key)} is back on ${source.shard}, with all that it had at the switch. Run the command with --abort now, which lets it write again.`,
  );
}

/**
 * Checks that the tenant has not written to a target that lost its fence too. The target is fenced
 * first, so that the answer stays true.
 */
async function checkUnwritten(move: Move): Promise<void> {
  const { key, source, target } = move;
  await setFence(move, target, 'gone');
  await addTriggers(move, target, await triggersFor(move, target));
  for (const table of move.tables) {
    if ((await countRows(target, table, key)) === 0) continue;
    await dropTriggers(move, target);
    await setFence(move, target, undefined);
    throw new ConnectsToError(
      'MOVE_MISMATCH',
      `${target.shard} has lost the whole move, as after a failover, and has newer rows of ${quoteName(key)}. The older ones are on ${source.shard}, and nothing was deleted. Save the newer rows, delete them there, and run the same command, which takes the tenant back.`,
    );
  }
}
