import { setTimeout as delay } from 'node:timers/promises';
import type { Client } from 'pg';
import { ConnectionTimeoutError } from '../errors';

/** Prisma's own, so that `prisma migrate deploy` and this exclude each other. */
const LOCK = 72_707_369;
const LONGEST_WAIT_MINUTES = 60;

/** One migrator at a time on a database. The lock ends with the session, so a crash leaves none. */
export async function withMigrationLock<T>(client: Client, work: () => Promise<T>): Promise<T> {
  const deadline = performance.now() + LONGEST_WAIT_MINUTES * 60_000;
  // To wait inside pg_advisory_lock would deadlock with the holder's CREATE INDEX CONCURRENTLY.
  for (let pause = 20; !(await tryLock(client)); pause = Math.min(pause * 2, 500)) {
    if (performance.now() > deadline) {
      throw new ConnectionTimeoutError(
        `Another migrator has held advisory lock ${LOCK} for ${LONGEST_WAIT_MINUTES} minutes. Find it in pg_locks.`,
      );
    }
    await delay(pause);
  }
  try {
    return await work();
  } finally {
    await client.query(`SELECT pg_advisory_unlock(${LOCK})`).catch(() => {});
  }
}

async function tryLock(client: Client): Promise<boolean> {
  const { rows } = await client.query<{ got: boolean }>(
    `SELECT pg_try_advisory_lock(${LOCK}) AS got`,
  );
  return rows[0]?.got === true;
}
