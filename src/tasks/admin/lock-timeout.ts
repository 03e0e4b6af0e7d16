import { setTimeout as delay } from 'node:timers/promises';
import { hasSqlState, SQLSTATE } from '../../postgres/sqlstate';

/** How long a change of the schema waits for a table. */
export interface Patience {
  /** Seconds that a statement may wait for a lock, with live traffic queued behind it. By default 5. */
  readonly lockTimeout?: number | undefined;
  /** How many times to retry after a lock timeout. By default 5. */
  readonly retries?: number | undefined;
}

export function lockTimeoutMsOf({ lockTimeout = 5 }: Patience): number {
  return Math.ceil(lockTimeout * 1000);
}

export function isLockTimeout(error: unknown): boolean {
  return hasSqlState(error, SQLSTATE.lockNotAvailable);
}

/** The backoff of a migration: its pauses double, and end after `retries`. */
export function backingOff({ retries = 5 }: Patience): (attempts: number, error: Error) => number {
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
