import { randomBytes } from 'node:crypto';
import { setTimeout as delay } from 'node:timers/promises';
import { runInFrame } from '../../context/frame';
import { ConnectsToError, quoteName } from '../../errors';
import { tenantLock } from '../../directory/store/tables';
import { tryLock } from '../advisory-lock';
import { withClient } from '../client';
import type { DirectoryTask } from '../directory-task';
import type { MoveRecord } from './move';
import { Records } from './records';
import { sharesTables } from './refusals';
import { addressOf, withLockedSide, type Side } from './side';

export type Ends = Pick<MoveRecord, 'key' | 'source' | 'target'>;

/** A server takes a moment to end the session of a mover that was killed. */
const LOCK_WAIT_MS = 1000;

/** The lock ends with the session that makes every change, so a mover that has lost it can make none. */
export function withRecords<T>(
  { store }: DirectoryTask,
  key: string,
  work: (records: Records) => Promise<T>,
): Promise<T> {
  const config = store.database.config.with({
    variables: {
      statement_timeout: '0',
      idle_in_transaction_session_timeout: '0',
      synchronous_commit: 'on',
    },
  });
  return runInFrame(undefined, () =>
    withClient(config, async (client) => {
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
  if (from.location === to.location) throw sharesTables(source, target);
  return await withLockedSide(from, key, (one) =>
    withLockedSide(to, key, async (other) => {
      // Two entries may reach one database by different addresses. The copy would then erase the rows.
      const token = randomBytes(4).readUInt32BE() >>> 1;
      await one.ask('SELECT pg_advisory_lock_shared($1, $2)', [token, 0]);
      const isApart = one.home !== other.home || (await tryLock(other.client, [token, 0]));
      if (!isApart) throw sharesTables(source, target);
      return await work(one, other);
    }),
  );
}
