import { setTimeout as delay } from 'node:timers/promises';
import { runInFrame } from '../../context/frame';
import { ConnectsToError, quoteName } from '../../errors';
import { tenantLock } from '../../directory/store/tables';
import { tryLock } from '../admin/advisory-lock';
import { withOwnSession } from '../admin/client';
import type { DirectoryTask } from '../directory-task';
import type { MoveRecord } from './move';
import { Records } from './records';
import { sharesTables } from './refusals';
import { addressOf, locationOf, withLockedSide, type Side } from './side';

export type Ends = Pick<MoveRecord, 'key' | 'source' | 'target'>;

/** A server takes a moment to end the session of a mover that was killed. */
const LOCK_WAIT_MS = 1000;

/**
 * Holds the tenant's lock on the session that makes every directory change, so a mover that loses
 * the lock can make none.
 */
export async function withRecords<T>(
  { store, sessionConfig }: DirectoryTask,
  key: string,
  work: (records: Records) => Promise<T>,
): Promise<T> {
  const config = (await sessionConfig()).with({
    variables: {
      statement_timeout: '0',
      idle_in_transaction_session_timeout: '0',
      synchronous_commit: 'on',
    },
  });
  return await runInFrame(undefined, () =>
    withOwnSession(config, async (client) => {
      for (
        const deadline = performance.now() + LOCK_WAIT_MS;
        !(await tryLock(client, tenantLock(store.kind, key)));
        await delay(50)
      ) {
        if (performance.now() < deadline) continue;
        throw new ConnectsToError(
          'MOVE_IN_PROGRESS',
          `Another run is moving, creating or destroying ${quoteName(key)}. Let it finish.`,
        );
      }
      return await work(new Records(client, store.kind, key));
    }),
  );
}

export async function withEnds<T>(
  run: DirectoryTask,
  { key, source, target }: Ends,
  work: (source: Side, target: Side) => Promise<T>,
): Promise<T> {
  const [from, to] = [await addressOf(run, source), await addressOf(run, target)];
  if ((await locationOf(from)) === (await locationOf(to))) throw sharesTables(source, target);
  return await withLockedSide(from, key, (one) =>
    withLockedSide(to, key, async (other) => {
      // Checks again, on these sessions, that the two ends differ. Otherwise the copy would erase
      // the rows.
      if (one.home === other.home && run.task.identities.areOne(one.config, other.config))
        throw sharesTables(source, target);
      return await work(one, other);
    }),
  );
}
