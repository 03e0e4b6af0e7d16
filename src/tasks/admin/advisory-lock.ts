import { setTimeout as delay } from 'node:timers/promises';
import type { Client } from 'pg';
import { ConfigurationError, ConnectionTimeoutError } from '../../errors';

/** One key of 64 bits, or two of 32. */
type Keys = readonly [number] | readonly [number, number];
export type Lock = Keys | { readonly shared: Keys };

const LONGEST_WAIT_MINUTES = 60;

/**
 * Runs `work` under a session advisory lock, which a crash releases. `holder` names the likely
 * other holder in the timeout error.
 */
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
  let result: T;
  try {
    result = await work();
  } catch (error) {
    await unlock(client, lock).catch(() => {});
    throw error;
  }
  await unlock(client, lock);
  return result;
}

export async function tryLock(client: Client, lock: Lock): Promise<boolean> {
  const { rows } = await client.query<{ got: boolean }>(
    `SELECT ${call('pg_try_advisory_lock', lock)} AS got`,
  );
  return rows[0]?.got === true;
}

/**
 * Throws if the session did not hold the lock. A lost session is no error, since the server has
 * released its locks.
 */
export async function unlock(client: Client, lock: Lock): Promise<void> {
  const result = await client
    .query<{ held: boolean }>(`SELECT ${call('pg_advisory_unlock', lock)} AS held`)
    .catch(() => undefined);
  if (result?.rows[0]?.held === false) throw lockLost(lock);
}

export function lockLost(lock: Lock): Error {
  return new ConfigurationError(
    `The task lost advisory lock ${keysOf(lock).join(', ')} before it had finished, so others were not kept out. Either its own SQL released the lock, or a pooler changed its session and still holds it: see pg_locks. Check what the task did, and give it a direct connection.`,
  );
}

function keysOf(lock: Lock): Keys {
  return 'shared' in lock ? lock.shared : lock;
}

function call(name: string, lock: Lock): string {
  return `${name}${'shared' in lock ? '_shared' : ''}(${keysOf(lock).join()})`;
}
