import { setTimeout as pause } from 'node:timers/promises';

// Twice the longest back-off of a circuit breaker.
const DEADLINE_MS = 20_000;
const POLL_MS = 25;

/** Waits for a list of faults to be empty. Returns what is left, so that the run can go on. */
export async function eventuallyNone<T>(list: () => T[] | Promise<T[]>): Promise<T[]> {
  const deadline = performance.now() + DEADLINE_MS;
  for (;;) {
    const left = await list();
    if (left.length === 0 || performance.now() > deadline) return left;
    await pause(POLL_MS);
  }
}
