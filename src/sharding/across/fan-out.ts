import { setMaxListeners } from 'node:events';
import pLimit from 'p-limit';
import { checkCount, checkOptions } from '../../arguments';
import { checkRole } from '../../context/class-options';
import {
  awaitInFrame,
  blockFrame,
  deriveFrame,
  choiceFor,
  currentFrame,
  type Frame,
} from '../../context/frame';
import { frameAcrossTenants } from '../../context/tenant';
import { LONGEST_TIMER_MS } from '../../deadline';
import {
  ConfigurationError,
  ConnectsToError,
  isUnknownShard,
  listNames,
  quoteName,
  ShardSwapProhibitedError,
  TenantMovedError,
} from '../../errors';
import {
  SNAPSHOT,
  SWEEPING,
  type Locate,
  type MoveSnapshot,
  type MoveSweep,
} from '../../connections/moves';
import { TransactionStack } from '../../transactions/stack';
import { FANS_OUT } from '../keys/filters';
import { DEFAULT_SHARD, type RoleManager } from '../../connections/role-manager';

export interface FanOutOptions {
  /** How many shards are queried at once. By default 8. */
  readonly concurrency?: number;
  /** The role. By default that of the blocks around the call. */
  readonly role?: string;
  /** Cancels the call, and its statements on their servers. */
  readonly signal?: AbortSignal;
  /** Cancels the call after this many milliseconds. */
  readonly timeoutMs?: number;
  /** Allows a partial result without the shards that fail, and is called with those shards. */
  readonly onPartial?: (missing: { shard: string; error: unknown }[]) => void;
}

export interface Answer<T> {
  shard: string;
  value: T;
}

const OPTIONS = ['concurrency', 'role', 'signal', 'timeoutMs', 'onPartial'];
export const CONCURRENCY = 8;
const MOST_ROUNDS = 5;
/** How long a move's target waits for the work on its source. */
const SOURCE_PATIENCE_MS = 5000;

const ASKED_FOR = Symbol('asked for');

/** Marks the options of `acrossShards`, which lifts row isolation. A find that spans shards by itself does not. */
export function askedFor<Options extends FanOutOptions>(options: Options): Options {
  return typeof options === 'object' && options !== null
    ? { ...options, [ASKED_FOR]: true }
    : options;
}

export function checkFanOut(caller: string, options: FanOutOptions, more: string[] = []): void {
  checkOptions(caller, options, [...OPTIONS, ...more]);
  checkRole(caller, 'role', options.role);
  checkCount(caller, 'concurrency', options.concurrency, 1);
  checkCount(caller, 'timeoutMs', options.timeoutMs, 1);
  if (options.signal !== undefined && typeof options.signal?.addEventListener !== 'function') {
    throw new ConfigurationError(`${caller}: signal must be an AbortSignal.`);
  }
  if (options.onPartial !== undefined && typeof options.onPartial !== 'function') {
    throw new ConfigurationError(`${caller}: onPartial must be a function.`);
  }
}

export function checkUnlocked(manager: RoleManager): void {
  const { sharded, connectionClass, name } = manager;
  if (!sharded || !choiceFor(currentFrame(), connectionClass).locks.length) return;
  throw new ShardSwapProhibitedError(
    `The shard of ${name} is locked, so its other shards cannot be asked. If this code may cross shards, run it in prohibitShardSwapping(fn, { enabled: false }).`,
  );
}

/** One call's work on several shards, which may take several rounds. */
export class FanOut {
  /** The shards that are queried, less those that a partial result has left out. */
  shards: readonly string[];
  readonly #manager: RoleManager;
  readonly #options: FanOutOptions;
  readonly #frame: Frame | undefined;
  readonly #isQuery: boolean;
  #snapshot: MoveSnapshot | undefined;
  #sweep: MoveSweep | undefined;
  #began = performance.now();

  /** The work is a `query` of an ORM's, or a user's `function`, whose keys must fit its shard. */
  static async over(
    manager: RoleManager,
    options: FanOutOptions,
    work: 'query' | 'function' = 'query',
  ): Promise<FanOut> {
    const fan = new FanOut(manager, options, work === 'query');
    const { directory } = manager;
    const locate: Locate = (shard) => writerLocationOf(manager, shard);
    if (directory && work === 'query') fan.#snapshot = await directory.snapshot(locate);
    else if (directory) fan.#sweep = await directory.sweep(locate);
    if (manager.onDemand) fan.shards = await manager.allShardNames();
    return fan;
  }

  private constructor(manager: RoleManager, options: FanOutOptions, isQuery: boolean) {
    this.#manager = manager;
    this.#options = options;
    const lifts = manager.isolatesRows && ASKED_FOR in options;
    this.#frame = lifts ? frameAcrossTenants(currentFrame()) : currentFrame();
    this.#isQuery = isQuery;
    this.shards = manager.sharded ? manager.shardNames : [DEFAULT_SHARD];
    this.checkUnlocked();
  }

  checkUnlocked(): void {
    checkUnlocked(this.#manager);
  }

  /** The shards that have the rows of keys which a cache places on these. */
  homesOf(shards: readonly string[] | undefined): readonly string[] | undefined {
    return (shards && this.#snapshot?.widen(shards)) ?? shards;
  }

  /** Says that the shard at one location is queried for another's rows too. */
  standsFor(asked: string, other: string): void {
    this.#snapshot?.standsFor(asked, other);
  }

  /**
   * A filter that rules out every shard still goes to one, which gives the empty result its form.
   */
  narrow(shards: readonly string[] | undefined): this {
    if (shards) this.shards = shards.length > 0 ? shards : this.shards.slice(0, 1);
    if (this.shards.length === 0) this.#manager.shard(DEFAULT_SHARD, undefined);
    return this;
  }

  /** Restarts the timeout, since the time that an iterator's reader takes does not count. */
  restartClock(): void {
    this.#began = performance.now();
  }

  frameOn(shard = this.shards[0], signal?: AbortSignal): Frame {
    const { connectionClass } = this.#manager;
    const classes = connectionClass && [connectionClass];
    const block = { classes, shard, role: this.#options.role, implicit: this.#isQuery };
    const frame = FANS_OUT.set(
      deriveFrame(blockFrame(this.#frame, block), { signal }),
      this.#isQuery,
    );
    if (this.#sweep) return SWEEPING.set(frame, { sweep: this.#sweep, hidesRows: false });
    return this.#snapshot ? SNAPSHOT.set(frame, this.#snapshot) : frame;
  }

  /** Results come in the order of the shards. */
  async each<T>(work: (shard: string) => T, shards = this.shards): Promise<Answer<Awaited<T>>[]> {
    for (let round = 1; ; round++) {
      const answers = await this.#round(work, shards, this.#options.onPartial);
      if (!(await this.#snapshot?.wasOutdated())) return answers;
      if (round === MOST_ROUNDS) {
        throw new TenantMovedError(
          `Tenants of ${this.#manager.name} began to move during each of ${round} tries of a query across shards. Run it again when they have moved.`,
        );
      }
      shards = answers.map(({ shard }) => shard);
    }
  }

  /** Runs work whose failure fails the call, even if a partial result is allowed. */
  async on<T>(shard: string, work: () => T): Promise<Awaited<T>> {
    const [answer] = await this.#round(work, [shard], undefined);
    await this.#snapshot?.wasOutdated();
    return (answer as Answer<Awaited<T>>).value;
  }

  async #round<T>(
    work: (shard: string) => T,
    shards: readonly string[],
    onPartial: FanOutOptions['onPartial'],
  ): Promise<Answer<Awaited<T>>[]> {
    const outer = [this.#options.signal, this.#frame?.signal].flatMap((one) => one ?? []);
    for (const signal of outer) signal.throwIfAborted();
    const cancel = new AbortController();
    setMaxListeners(0, cancel.signal);
    const limit = pLimit(this.#options.concurrency ?? CONCURRENCY);
    const values = new Map<string, Awaited<T>>();
    const errors = new Map<string, unknown>();
    const pending = (): string[] => shards.filter((one) => !values.has(one) && !errors.has(one));
    const sweep = this.#sweep;
    let isOver = false;
    let timer: NodeJS.Timeout | undefined;
    let abort = (): void => {};

    try {
      await new Promise<unknown>((resolve, reject) => {
        const stop = (): void => {
          isOver = true;
          cancel.abort(new ConnectsToError('CANCELLED', 'Its call over the shards has ended.'));
        };
        abort = (): void => {
          stop();
          reject(outer.find(({ aborted }) => aborted)?.reason as Error);
        };
        for (const signal of outer) signal.addEventListener('abort', abort);
        timer = this.#startTimer(() => {
          const error = this.#timedOut(pending());
          for (const shard of pending()) errors.set(shard, error);
          stop();
          resolve(undefined);
        });
        const ask = async (shard: string): Promise<void> => {
          if (isOver) return;
          const run = async (): Promise<void> => {
            // Its wait for another shard may have outlasted the call.
            if (isOver) return;
            const value = await awaitInFrame(this.frameOn(shard, cancel.signal), () => work(shard));
            if (!isOver) values.set(shard, value);
          };
          try {
            await (sweep ? sweep.visit(shard, SOURCE_PATIENCE_MS, run) : run());
          } catch (error) {
            if (isOver) return;
            errors.set(shard, this.#named(error, shard));
            if (onPartial) return;
            isOver = true;
            // A cancel would end the caller's transaction, or cut a user's function off halfway.
            if (!this.#isQuery || TransactionStack.of(this.#frame)?.transactions.length) return;
            stop();
            resolve(undefined);
          }
        };
        const all = (sweep?.begin(shards) ?? shards).map((shard) => limit(ask, shard));
        Promise.all(all)
          .finally(() => sweep?.end())
          .then(resolve, reject);
      });
    } finally {
      clearTimeout(timer);
      for (const signal of outer) signal.removeEventListener('abort', abort);
    }

    if (errors.size > 0) {
      this.shards = this.shards.filter((shard) => !errors.has(shard));
      if (!onPartial || this.shards.length === 0) throw [...errors.values()][0];
      onPartial([...errors].map(([shard, error]) => ({ shard, error })));
      // The shards that did answer need time to be merged.
      this.restartClock();
    }
    return shards
      .filter((shard) => values.has(shard))
      .map((shard) => ({ shard, value: values.get(shard) as Awaited<T> }));
  }

  #startTimer(expire: () => void): NodeJS.Timeout | undefined {
    const { timeoutMs } = this.#options;
    if (timeoutMs === undefined) return undefined;
    const left = this.#began + timeoutMs - performance.now();
    return setTimeout(expire, Math.min(Math.max(left, 0), LONGEST_TIMER_MS));
  }

  #timedOut(shards: string[]): ConnectsToError {
    return new ConnectsToError(
      'TIMEOUT',
      `No answer within ${this.#options.timeoutMs} ms from these shards of ${this.#manager.name}: ${listNames(shards)}. Their statements were cancelled. Raise timeoutMs, or accept a partial answer with onPartial.`,
    );
  }

  /** The error is not wrapped, so that a caller's `instanceof` and `code` still hold. */
  #named(error: unknown, shard: string): unknown {
    if (typeof error !== 'object' || error === null || 'shard' in error) return error;
    Reflect.set(error, 'shard', shard);
    if ('message' in error && typeof error.message === 'string') {
      const prefix = `Shard ${quoteName(shard)} of ${this.#manager.name} failed`;
      Reflect.set(error, 'message', `${prefix}: ${error.message}`);
    }
    return error;
  }
}

/** Undefined for a shard that has been removed, which is not queried either. */
async function writerLocationOf(manager: RoleManager, shard: string): Promise<string | undefined> {
  try {
    return (await manager.findShard(shard)).get('writing')?.location;
  } catch (error) {
    if (isUnknownShard(error)) return undefined;
    throw error;
  }
}
