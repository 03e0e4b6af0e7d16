import { channels, type Reason } from '../pool/events';
import type { Pool } from '../pool/pool';
import type { ReplicaSet } from '../connections/replica-set';
import { DatabaseUnavailableError } from '../errors';
import { fieldsOf } from '../execution/events';
import type { Route } from './route';

/** A copy that lost one connection gets a second chance, after all the others. */
const CHANCES = 2;

/** One statement's way through the copies of its database, best first. */
export class Search {
  readonly route: Route;
  readonly databases: ReplicaSet;
  /** Why the latest was chosen. */
  reason: Reason = 'role';
  #failures: Map<Pool, number> | undefined;
  #last: { pool: Pool; error: Error; told?: boolean } | undefined;
  #hasWaited = false;
  /** Whether a replica was passed over for lacking the session's writes. */
  #wasBehind = false;

  constructor(route: Route, databases: ReplicaSet) {
    this.route = route;
    this.databases = databases;
  }

  /** `sticky` is the borrower's last pool. It stays there, so that its reads never go back in time. */
  next(sticky: Pool | undefined): Pool | undefined {
    const { pools, first } = this.databases;
    if (pools.length === 1 && !this.#failures && isUp(first) && !this.#isLagging(first))
      return first;
    const pool = this.#choose(sticky, 1) ?? (this.#failures && this.#choose(sticky, CHANCES));
    if (pool && this.#last && !this.#last.told) {
      const { pool: failed, error } = this.#last;
      this.#last.told = true;
      channels.retry.publish({ ...fieldsOf(this.route, failed.config, this.reason), error });
    }
    return pool;
  }

  /** Whether a connection that was taken for a set of databases would serve this statement. */
  allows(pool: Pool, takenFor: ReplicaSet): boolean {
    return (
      !this.#failures?.has(pool) &&
      (takenFor === this.databases || this.databases.pools.includes(pool))
    );
  }

  failed(pool: Pool, error: Error, mayWorkAgain: boolean): void {
    this.#failures ??= new Map();
    this.#failures.set(pool, mayWorkAgain ? (this.#failures.get(pool) ?? 0) + 1 : CHANCES);
    this.#last = { pool, error };
  }

  /** These lack the session's writes, or may. */
  behind(pools: readonly Pool[]): void {
    this.#wasBehind = true;
    for (const pool of pools) (this.#failures ??= new Map()).set(pool, CHANCES);
  }

  /** With nothing left, gives the servers that are down one moment to come back. Then it raises. */
  async lastResort(): Promise<void> {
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

  get #fallbacks(): readonly Pool[] {
    const { home } = this.route;
    return this.databases !== home && (this.databases.fallsBack || this.#wasBehind)
      ? home.pools
      : [];
  }

  #choose(sticky: Pool | undefined, chances: number): Pool | undefined {
    const usable = (pool: Pool): boolean =>
      isUp(pool) && (this.#failures?.get(pool) ?? 0) < chances;
    const up = this.databases.pools.filter(usable);
    const fresh = up.filter((pool) => !this.#isLagging(pool));
    const writers = fresh.length > 0 ? [] : this.#fallbacks.filter(usable);
    // Old rows are better than none, once the writer is gone too.
    const stale = this.databases.fallsBack ? up : [];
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
      : (pools === writers ? this.route.home : this.databases).balance(pools);
  }

  #isLagging({ server, config }: Pool): boolean {
    return this.databases !== this.route.home && server.isLagging(config.maxLag);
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
