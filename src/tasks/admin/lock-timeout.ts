import { setTimeout as delay } from 'node:timers/promises';
import { hasSqlState, SQLSTATE } from '../../postgres/sqlstate';

export function isLockTimeout(error: unknown): boolean {
  return hasSqlState(error, SQLSTATE.lockNotAvailable);
}

/** The backoff of a migration: its pauses double, and end after `retries`. */
export function backingOff(retries: number): (attempts: number, error: Error) => number {
  return (attempts, error) => {
    if (attempts > retries) throw error;
    return Math.min(100 * 2 ** (attempts - 1), 5000) * (1 + Math.random());
  };
}

/**
 * Retries work that hit `lock_timeout` and was rolled back. `pauseAfter` returns the milliseconds
 * to wait, so that queued traffic can drain, or throws to give up.
 */
export async function retryingLocks<T>(
  attempt: () => Promise<T>,
  pauseAfter: (attempts: number, error: Error) => number,
  isPassing: (error: unknown) => boolean = isLockTimeout,
): Promise<T> {
  for (let attempts = 1; ; attempts++) {
    try {
      return await attempt();
    } catch (error) {
      if (!isPassing(error)) throw error;
      await delay(pauseAfter(attempts, error as Error));
    }
  }
}
