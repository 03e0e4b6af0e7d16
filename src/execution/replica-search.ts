import { channels, type Reason } from '../pool/events';
import type { Batch } from '../pool/pipeline';
import type { Pool } from '../pool/pool';
import type { Borrower } from '../pool/queue';
import type { ReplicaSet } from '../connections/replica-set';
import { DatabaseUnavailableError } from '../errors';
import type { Connection } from '../postgres/connection';
import type { Failure } from './retry';
import { fieldsOf, watchCheckout } from '../routing/events';
import type { Route } from '../routing/route';

/** A database that lost one connection is retried once, after all the others. */
const CHANCES = 2;

/**
 * Chooses among the databases of a statement's role, best first. It lasts through the statement's
 * retries.
 */
export class ReplicaSearch {
  readonly route: Route;
  databases: ReplicaSet;
  /** Why the latest database was chosen. */
  reason: Reason = 'role';
  /** The pool whose checkout has just failed. */
  waitedFor: Pool | undefined;
  readonly #holding: boolean;
  #failures: Map<Pool, number> | undefined;
  #last: { pool: Pool; error: Error; told?: boolean } | undefined;
  #hasWaited = false;
  /** Whether a replica was passed over for lacking the session's writes. */
  #wasBehind = false;

  /**
   * `holding` says that the caller's context holds another connection while it waits for this
   * checkout.
   */
  constructor(route: Route, { holding }: { readonly holding: boolean }) {
    this.route = route;
    this.databases = route.databases;
    this.#holding = holding;
  }

  /** For a transaction that may write, whatever the role of its statement. */
  keepToWriter(): void {
    this.databases = this.route.writer;
  }

  /** Keeps the replicas' lag measured. It returns a promise if the choice must wait for a measurement. */
  measureLag(): Promise<unknown> | undefined {
    const { databases, route } = this;
    return databases === route.writer ? undefined : databases.watch(route.writer);
  }

  /**
   * The next pool to try. `sticky` is the pool that the client last used. Undefined if none is
   * left.
   */
  next(sticky: Pool | undefined): Pool | undefined {
    const { pools, first } = this.databases;
    if (pools.length === 1 && !this.#failures && isReady(first) && !this.#isLagging(first))
      return first;
    const pool =
      this.#choose(sticky, 1, isReady) ??
      this.#choose(sticky, 1, isUp) ??
      (this.#failures && this.#choose(sticky, CHANCES, isUp));
    if (pool && this.#last && !this.#last.told) {
      const { pool: failed, error } = this.#last;
      this.#last.told = true;
      channels.retry.publish({ ...fieldsOf(this.route, failed.config, this.reason), error });
    }
    return pool;
  }

  checkout(
    pool: Pool,
    { holding }: { readonly holding: boolean },
  ): Connection | Promise<Connection> {
    return this.#borrow(pool, holding, (borrower) => pool.checkout(borrower));
  }

  /** Joins a batch of reads that share a connection. */
  join(pool: Pool): Batch | Promise<Batch> {
    return this.#borrow(pool, false, (borrower) => {
      const batch = pool.pipeline.join(borrower);
      return batch.connection || !batch.waiting ? batch : batch.waiting.then(() => batch);
    });
  }

  #borrow<T>(
    pool: Pool,
    holding: boolean,
    take: (borrower: Borrower) => T | Promise<T>,
  ): T | Promise<T> {
    const publish = channels.checkout.hasSubscribers
      ? watchCheckout(this.route, pool.config, this.reason)
      : undefined;
    const taken = take({
      holding: holding || this.#holding,
      mayLeave: () => this.hasOtherThan(pool),
    });
    if (!(taken instanceof Promise)) {
      publish?.();
      return taken;
    }
    return taken.then(
      (lent) => {
        publish?.();
        return lent;
      },
      (error: Error) => {
        publish?.(error);
        this.waitedFor = pool;
        throw error;
      },
    );
  }

  /** Whether a read on one of its databases might wait there for ever. */
  get mayStall(): boolean {
    const { databases, route } = this;
    return databases !== route.writer && databases.pools.some(({ server }) => server.mayStall);
  }

  /** Whether another healthy database could serve the statement. */
  hasOtherThan(pool: Pool): boolean {
    const isUntried = (other: Pool): boolean =>
      other !== pool && !this.#failures?.has(other) && isReady(other);
    return (
      this.databases.pools.some((other) => isUntried(other) && !this.#isLagging(other)) ||
      this.#fallbacks.some(isUntried)
    );
  }

  /** Whether a connection that was checked out earlier would serve this statement. */
  allows({ pool, isReplica }: { readonly pool: Pool; readonly isReplica: boolean }): boolean {
    return !this.#failures?.has(pool) && !(isReplica && this.databases === this.route.writer);
  }

  /** Excludes the database on which an attempt has failed. */
  exclude({ pool, error, obstacle, wasConnected }: Failure): void {
    this.waitedFor = undefined;
    if (!pool) return;
    if (obstacle === 'behind') return this.#excludeAsBehind([pool]);
    this.#failures ??= new Map();
    this.#failures.set(
      pool,
      wasConnected && obstacle !== 'stalled' ? (this.#failures.get(pool) ?? 0) + 1 : CHANCES,
    );
    this.#last = { pool, error };
  }

  /**
   * Allows a shared read to be retried on its own connection. That failure counts against no
   * database.
   */
  repeat({ pool, error }: Failure): void {
    this.waitedFor = undefined;
    if (pool && channels.retry.hasSubscribers)
      channels.retry.publish({ ...fieldsOf(this.route, pool.config, this.reason), error });
  }

  /**
   * Excludes the replicas, for when the writer cannot give the LSN that they must have replayed.
   */
  excludeReplicas(): void {
    this.#excludeAsBehind(
      this.databases.pools.filter((pool) => !this.route.writer.pools.includes(pool)),
    );
  }

  /**
   * With no database left, waits briefly for a server that is down to recover, and raises if none
   * does.
   */
  async waitForAny(): Promise<void> {
    const all = [...new Set([...this.databases.pools, ...this.#fallbacks])];
    const down = all.filter(
      (pool) => pool.server.down && (this.#failures?.get(pool) ?? 0) < CHANCES,
    );
    if (this.#hasWaited || down.length === 0)
      throw (!this.#wasBehind && this.#last?.error) || this.#unavailable(all);
    this.#hasWaited = true;
    const back = down.map(async ({ server }) => {
      await server.trial(all.length > 1);
      if (server.down) throw server.down;
    });
    await Promise.any(back).catch(() => {});
  }

  #excludeAsBehind(pools: readonly Pool[]): void {
    this.#wasBehind = true;
    for (const pool of pools) (this.#failures ??= new Map()).set(pool, CHANCES);
  }

  get #fallbacks(): readonly Pool[] {
    const { writer } = this.route;
    return this.databases !== writer && (this.databases.fallsBack || this.#wasBehind)
      ? writer.pools
      : [];
  }

  #choose(
    sticky: Pool | undefined,
    chances: number,
    isWell: (pool: Pool) => boolean,
  ): Pool | undefined {
    const usable = (pool: Pool): boolean =>
      isWell(pool) && (this.#failures?.get(pool) ?? 0) < chances;
    const up = this.databases.pools.filter(usable);
    const fresh = up.filter((pool) => !this.#isLagging(pool));
    const writers = fresh.length > 0 ? [] : this.#fallbacks.filter(usable);
    // Stale rows are better than none, once the writer is down too.
    const stale = this.databases.fallsBack && isWell === isUp ? up : [];
    const pools = [fresh, writers, stale].find(({ length }) => length > 0);
    if (!pools) return undefined;

    const isSticky = sticky !== undefined && pools.includes(sticky);
    if (pools !== fresh)
      this.reason = pools === stale ? 'lagging' : this.#wasBehind ? 'own write' : 'fallback';
    else if (this.databases.pools.length === 1) this.reason = 'role';
    else this.reason = isSticky ? 'sticky' : 'balanced';
    if (isSticky) return sticky;
    return pools.length === 1
      ? pools[0]
      : (pools === writers ? this.route.writer : this.databases).balance(pools);
  }

  #isLagging({ server, config }: Pool): boolean {
    return this.databases !== this.route.writer && server.isLagging(config.maxLag);
  }

  #unavailable(all: readonly Pool[]): DatabaseUnavailableError {
    const { manager, shard, role } = this.route;
    const states = all.map(({ config: { name }, server: { down, lagSeconds } }) => {
      if (down) return `${name} is down (${down.message || (down as { code?: string }).code})`;
      return this.#wasBehind
        ? `${name} may lack this session's writes`
        : `${name} is ${lagSeconds?.toFixed(1)} s behind`;
    });
    const cure = this.#wasBehind
      ? 'Try again shortly, or read with allowStale: true.'
      : 'Try again shortly.';
    return new DatabaseUnavailableError(
      `No database can serve ${manager.describe(shard)} for the role ${role}: ${states.join('; ')}. ${cure}`,
      { cause: all.find(({ server }) => server.down)?.server.down },
    );
  }
}

function isUp({ server, config }: Pool): boolean {
  server.touch(config);
  return !server.down;
}

function isReady(pool: Pool): boolean {
  return isUp(pool) && !pool.isStalled;
}
