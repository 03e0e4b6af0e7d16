import { setTimeout as delay } from 'node:timers/promises';
import { holdWriters, releaseWriters } from './fence';
import { stalled, type Move } from './move';
import { hasArrived, mark } from './replication';

/** Blocks a tenant's writers briefly, and retries until some work fits in one such pause. */
export class Pauses {
  /** The longest pause so far. */
  longestMs = 0;
  readonly #move: Move;
  readonly #limitMs: number;

  constructor(move: Move, limitMs: number) {
    this.#move = move;
    this.#limitMs = limitMs;
  }

  /**
   * Runs `work` while the tenant's writes are paused and the target has caught up. Returns whether
   * that state was reached in time.
   */
  async hold(work: (began: number) => Promise<unknown>): Promise<boolean> {
    const move = this.#move;
    const began = performance.now();
    try {
      if (!(await holdWriters(move, this.#limitMs))) return false;
      try {
        const count = move.offline ? undefined : await mark(move);
        while (count !== undefined && !(await hasArrived(move, count))) {
          if (performance.now() - began > this.#limitMs) return false;
          await delay(1);
        }
        return (await work(began)) !== false;
      } finally {
        await releaseWriters(move);
      }
    } finally {
      this.longestMs = Math.max(this.longestMs, performance.now() - began);
    }
  }

  async retrying(attempt: (count: number) => Promise<boolean>): Promise<void> {
    const { timeoutMs, source } = this.#move;
    const deadline = performance.now() + timeoutMs;
    for (let count = 1; !(await attempt(count)); count++) {
      if (performance.now() > deadline) {
        throw stalled(
          `the tenant's writes could not be paused within ${this.#limitMs} ms. Look for its long or prepared transactions on ${source.shard}, and for tables that keep changing, or raise --max-pause.`,
          timeoutMs,
        );
      }
      // Let the blocked writers run before the next attempt.
      await delay(Math.min(this.#limitMs * count, 2000));
    }
  }
}
