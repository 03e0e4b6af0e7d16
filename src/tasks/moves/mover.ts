import { setTimeout as delay } from 'node:timers/promises';
import { NOTICE_MS } from '../../connections/moves';
import { ConnectsToError, listNames } from '../../errors';
import { checkArrived } from './arrival';
import { addTriggers, dropTriggers, installFences, setFence, stateOf } from './fence';
import { triggersFor } from './fence-triggers';
import type { LinkOptions } from './link';
import type { Move, Step } from './move';
import { Pauses } from './pauses';
import { curesFor, isCancelled, PausedCopy } from './paused-copy';
import type { Records } from './records';
import type { Crossing } from './references';
import { catchUp, subscribe } from './replication';
import { checkKept, compareRows, copyRows, countRows } from './rows';
import { advanceSequences } from './sequences';
import { lagOf } from './side';
import { labelOf } from './tenant-tables';
import { unsubscribe } from './unsubscribe';
import type { Watch } from './watch';

export interface MoverOptions {
  readonly pauseLimitMs: number;
  readonly link: LinkOptions;
  /** Tells this process's own cache of a change, as the directory tells the others. */
  readonly changed: () => void;
}

const STEPS = ['prepare', 'copy', 'verify', 'switch', 'finish'] as const;
/** How many pauses the copy may overrun before the move gives up. */
const OVERRUNS = 5;

/**
 * Takes a move through its steps. Each is recorded when it is done, and can be retried until then.
 */
export class Mover {
  readonly #move: Move;
  readonly #records: Records;
  readonly #watch: Watch;
  readonly #options: MoverOptions;
  readonly #pauses: Pauses;
  readonly #noticed = delay(NOTICE_MS);
  /** The time from which every process checks the fence with each statement. */
  #heardAt: number | undefined;
  #closedAt: number | undefined;
  #closedMs = 0;
  #overruns = 0;

  constructor(move: Move, records: Records, watch: Watch, options: MoverOptions) {
    this.#move = move;
    this.#records = records;
    this.#watch = watch;
    this.#options = options;
    this.#pauses = new Pauses(move, options.pauseLimitMs);
  }

  /** The longest that it has kept the tenant from writing. */
  get pausedMs(): number {
    return Math.max(this.#pauses.longestMs, this.#closedMs);
  }

  async run(from: Step): Promise<void> {
    const move = this.#move;
    const work = {
      prepare: () => this.#prepare(),
      copy: () => (move.offline ? this.#copyOffline() : this.#copyLive()),
      verify: () => this.#verify(),
      switch: () => this.#switch(),
      finish: () => this.#finish(),
    };
    for (const side of [move.source, move.target]) await installFences(side);
    // Anything may have happened to either side since an earlier run verified them.
    const first = from === 'switch' ? 'verify' : from;
    for (const [at, step] of STEPS.entries()) {
      if (at < STEPS.findIndex((one) => one === first)) continue;
      move.report({ step });
      await work[step]();
      if (step !== 'switch') await this.#records.step(move.id, STEPS[at + 1] ?? 'moved');
    }
    move.report({ step: 'moved' });
  }

  async #prepare(): Promise<void> {
    await setFence(this.#move, this.#move.source, 'open');
    await this.#arm();
    await this.#noticed;
  }

  /** Creates whatever is missing of the fences on both shards. */
  async #arm(crossings?: readonly Crossing[]): Promise<void> {
    const move = this.#move;
    await setFence(move, move.target, 'arriving');
    for (const side of [move.target, move.source])
      await addTriggers(move, side, await triggersFor(move, side, crossings));
  }

  async #copyOffline(): Promise<void> {
    const move = this.#move;
    const total = (await this.#counts()).reduce((sum, count) => sum + count, 0);
    if (!(await this.#isClosed())) {
      await this.#untilHeard();
      await this.#pauses.retrying(() =>
        this.#pauses.hold(() => setFence(move, move.source, 'closed')),
      );
    }
    this.#closedAt = performance.now();
    await copyRows(move, total);
  }

  async #copyLive(): Promise<void> {
    const counts = await this.#counts();
    await this.#subscribe();
    await catchUp(this.#move, 'copy', counts);
  }

  /** A live move opens a snapshot on each side during a pause, and compares them while writes go on. */
  async #verify(): Promise<void> {
    const move = this.#move;
    if (!move.offline) {
      await this.#announce();
      await this.#subscribe();
    }
    await this.#watch.checkAll((crossings) => this.#arm(crossings));
    if (move.offline) return await compareRows(move, move.tables);
    const sides = [move.source, move.target];
    await this.#pauses.retrying(async () => {
      await catchUp(move, 'verify');
      return await this.#pauses.hold(() =>
        Promise.all(
          sides.map(({ client }) => client.query('BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT')),
        ),
      );
    });
    await compareRows(
      move,
      move.tables.filter(({ isUnpublished }) => !isUnpublished),
    );
    for (const { ask } of sides) await ask('COMMIT');
  }

  async #switch(): Promise<void> {
    const [move, watch] = [this.#move, this.#watch];
    const wasClosed = await this.#isClosed();
    if (!wasClosed) await this.#untilHeard();
    await this.#pauses.retrying(async (attempt) => {
      if (!(await watch.hasSameTables())) await this.#verify();
      const copy = await PausedCopy.prepare(move);
      const areAhead = await advanceSequences(move, attempt);
      await watch.catchUp();
      if (!move.offline) await catchUp(move, 'switch');
      // The directory's lock is taken first, so that nothing in the pause waits for it.
      return await this.#records.changing(() =>
        this.#pauses.hold(async (began) => {
          if (
            !(await areAhead()) ||
            !(await watch.hasSameTables()) ||
            !(await watch.checkWritten())
          )
            return false;
          await checkKept(move);
          if (!(await this.#handOver(copy, began, wasClosed))) return false;
          this.#closedAt ??= began;
          return await this.#records.switch(move.id, move.target.shard);
        }),
      );
    });
    this.#options.changed();
    this.#closedMs = performance.now() - (this.#closedAt as number);
  }

  /**
   * Copies the remaining rows, closes the source and opens the target. Returns whether that fitted
   * in the pause. Replication commits asynchronously, and the target's commit here flushes all of
   * it.
   */
  async #handOver(copy: PausedCopy, began: number, wasClosed: boolean): Promise<boolean> {
    const move = this.#move;
    const { pauseLimitMs } = this.#options;
    const deadline = began + pauseLimitMs;
    const hadTime = deadline - performance.now() > pauseLimitMs / 2;
    try {
      await copy.run(move, { deadline, wasClosed }, async () => {
        await Promise.all([
          setFence(move, move.source, 'closed'),
          setFence(move, move.target, 'open'),
        ]);
      });
      return true;
    } catch (error) {
      if (!isCancelled(error)) throw error;
      if (!hadTime || ++this.#overruns < OVERRUNS) return false;
      throw new ConnectsToError(
        'MOVE_STALLED',
        `The tenant's rows of ${listNames(copy.tables.map(labelOf))} could not be copied in a pause of ${pauseLimitMs} ms. Nothing is lost. ${curesFor(copy.tables)} For all but the first, add --abort before.`,
      );
    }
  }

  async #finish(): Promise<void> {
    const move = this.#move;
    await checkArrived(move, this.#records, this.#options.changed);
    await unsubscribe(move);
    await setFence(move, move.source, 'gone');
    await dropTriggers(move, move.target);
    await setFence(move, move.target, undefined);
    const seconds = await lagOf(move.target);
    await (seconds > 0 ? this.#mark('arrived', seconds) : this.#mark(undefined));
  }

  async #isClosed(): Promise<boolean> {
    return (await stateOf(this.#move, this.#move.source)) === 'closed';
  }

  async #counts(): Promise<number[]> {
    const { source, tables, key } = this.#move;
    const counts: number[] = [];
    for (const table of tables) counts.push(await countRows(source, table, key));
    return counts;
  }

  async #subscribe(): Promise<void> {
    await subscribe(this.#move, this.#options.link);
  }

  async #mark(...mark: Parameters<Records['mark']>): Promise<void> {
    await this.#records.mark(...mark);
    this.#options.changed();
  }

  async #announce(): Promise<number> {
    if (this.#heardAt !== undefined) return this.#heardAt;
    await this.#mark('leaving');
    const seconds = await this.#records.trustSeconds();
    return (this.#heardAt = performance.now() + seconds * 1000);
  }

  async #untilHeard(): Promise<void> {
    const heardAt = await this.#announce();
    while (performance.now() < heardAt) await delay(heardAt - performance.now());
  }
}
