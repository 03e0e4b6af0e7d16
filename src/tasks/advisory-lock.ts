import { setTimeout as delay } from 'node:timers/promises';
import type { Client } from 'pg';
import { ConnectionTimeoutError } from '../errors';

/** One key of 64 bits, or two of 32. */
type Keys = readonly [number] | readonly [number, number];
export type Lock = Keys | { readonly shared: Keys };

const LONGEST_WAIT_MINUTES = 60;

/** The lock ends with the session, so a crash leaves none. `holder` says who else would have it. */
export async function withLock<T>(
  client: Client,
  lock: Lock,
  holder: string,
  work: () => Promise<T>,
): Promise<T> {
  const deadline = performance.now() + LONGEST_WAIT_MINUTES * 60_000;
  // To wait inside pg_advisory_lock would deadlock with the holder's CREATE INDEX CONCURRENTLY.
  for (let pause = 20; !(await tryLock(client, lock)); pause = Math.min(pause * 2, 500)) {
    if (performance.now() > deadline) {
      throw new ConnectionTimeoutError(
        `${holder} has held advisory lock ${keysOf(lock).join(', ')} for ${LONGEST_WAIT_MINUTES} minutes. Find it in pg_locks.`,
      );
    }
    await delay(pause);
  }
  try {
    return await work();
  } finally {
    await unlock(client, lock);
  }
}

export async function tryLock(client: Client, lock: Lock): Promise<boolean> {
  const { rows } = await client.query<{ got: boolean }>(
    `SELECT ${call('pg_try_advisory_lock', lock)} AS got`,
  );
  return rows[0]?.got === true;
}

export async function unlock(client: Client, lock: Lock): Promise<void> {
  await client.query(`SELECT ${call('pg_advisory_unlock', lock)}`).catch(() => {});
}

function keysOf(lock: Lock): Keys {
  return 'shared' in lock ? lock.shared : lock;
}

function call(name: string, lock: Lock): string {
  return `${name}${'shared' in lock ? '_shared' : ''}(${keysOf(lock).join()})`;
}
