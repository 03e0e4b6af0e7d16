import { setTimeout as pause } from 'node:timers/promises';

const POLL_MS = 10;
// Below Jest's own limit, so that a failure names the condition and not only the test.
const DEADLINE_MS = 60_000;

/** Asks `condition` again and again until its answer is truthy, and returns that answer. */
export async function until<T>(condition: () => T | Promise<T>): Promise<NonNullable<T>> {
  const deadline = performance.now() + DEADLINE_MS;
  for (;;) {
    const answer = await condition();
    if (answer) return answer;
    if (performance.now() > deadline) throw new Error(`Never came true: ${String(condition)}`);
    await pause(POLL_MS);
  }
}
