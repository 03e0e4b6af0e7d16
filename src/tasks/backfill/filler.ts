import { setTimeout as delay } from 'node:timers/promises';
import { ConnectsToError, listNames } from '../../errors';
import type { Side } from '../moves/side';
import type { Task } from '../task';
import { Batches } from './batches';
import { laggingReplicas } from './lag';
import type { Link } from './link';
import { survey, unfilledIn, type Stretch } from './survey';
import { mustSilence } from './triggers';

/** How far `backfillKey` is on one database. */
export interface BackfillProgress {
  readonly name: string;
  readonly step: 'fill' | 'wait for replicas' | 'wait for locked rows' | 'verify';
  /** The rows filled in this run, and how many it has to fill in all. */
  readonly rows: number;
  readonly total: number;
}

interface FillOptions {
  readonly fireTriggers: boolean;
  readonly timeoutMs: number;
  report(this: void, progress: Omit<BackfillProgress, 'name'>): void;
}

/**
 * After this many milliseconds of filling, it waits for the replicas, which bounds the lag that it
 * adds.
 */
const STINT_MS = 500;
const PAUSE_MS = 100;

/** Fills one table on one database. */
export class Filler {
  rows = 0;
  longestBatchMs = 0;
  #total = 0;
  #caughtUpAt = -Infinity;

  constructor(
    private readonly task: Task,
    private readonly side: Side,
    private readonly link: Link,
    private readonly options: FillOptions,
  ) {}

  /** Fills until one snapshot shows the right key in every row. Returns the number of orphans. */
  async run(): Promise<number> {
    const { side, link, options } = this;
    let [fewest, advancedAt] = [Infinity, performance.now()];
    for (let pause = PAUSE_MS; ;) {
      const began = performance.now();
      const { unfilled, stretches, orphans } = await survey(side.ask, link);
      if (unfilled === 0) return orphans;
      this.#total = this.rows + unfilled;
      if (unfilled < fewest) [fewest, advancedAt, pause] = [unfilled, performance.now(), PAUSE_MS];
      else {
        this.#checkTime(
          advancedAt,
          `${unfilled} rows of ${link.child.label} have stayed locked, or a trigger undoes their key. Look for a transaction that is held open`,
        );
        this.#report('wait for locked rows');
        // Each survey scans the whole table, so wait at least as long as the last round took.
        await delay(Math.max(pause, performance.now() - began));
        pause = Math.min(pause * 2, 50 * PAUSE_MS);
      }
      const silences = await mustSilence(side, link, options.fireTriggers);
      const batches = new Batches(side.client, link, silences);
      for (const stretch of stretches) await this.#fill(batches, stretch);
      this.#report('verify');
    }
  }

  async #fill(batches: Batches, stretch: Stretch): Promise<void> {
    const places = await unfilledIn(this.side.ask, this.link, stretch);
    while (places.length > 0) {
      if (performance.now() - this.#caughtUpAt > STINT_MS) await this.#awaitReplicas();
      const batch = places.slice(0, batches.size);
      const filled = await batches.fill(stretch.table, batch);
      this.longestBatchMs = Math.max(this.longestBatchMs, batches.longestMs);
      if (filled === undefined) continue;
      places.splice(0, batch.length);
      this.rows += filled;
      // Something is in the way, such as a lock on the table. The next survey finds the rest.
      if (filled === 0 && batches.size === 1) return;
      if (filled > 0) this.#report('fill');
    }
  }

  async #awaitReplicas(): Promise<void> {
    const began = performance.now();
    const notice = setTimeout(() => this.#report('wait for replicas'), STINT_MS);
    try {
      for (;;) {
        const lagging = await laggingReplicas(this.task, this.side);
        if (lagging.length === 0) break;
        this.#checkTime(began, `${listNames(lagging)} has not caught up. See doctor`);
        await delay(PAUSE_MS);
      }
    } finally {
      clearTimeout(notice);
    }
    this.#caughtUpAt = performance.now();
  }

  #checkTime(since: number, cause: string): void {
    const { timeoutMs } = this.options;
    if (performance.now() - since < timeoutMs) return;
    throw new ConnectsToError(
      'BACKFILL_STALLED',
      `Nothing has progressed for ${timeoutMs / 1000} s: ${cause}, and run this again. It resumes where it stopped.`,
    );
  }

  #report(step: BackfillProgress['step']): void {
    this.options.report({ step, rows: this.rows, total: Math.max(this.#total, this.rows) });
  }
}
