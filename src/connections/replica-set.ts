import type { Database } from '../config/database-configurations';
import type { Pool } from './pool';

/** The equal databases of one role on one shard. Often there is only one. */
export class ReplicaSet {
  /** What was named, so that it can be looked up again. */
  readonly source: readonly Database[];
  readonly pools: readonly Pool[];
  /** Stands for the whole set wherever databases are named or compared. */
  readonly first: Pool;
  /** Whether a member is marked `replica: true`, so that the set takes no writes. */
  readonly isReplica: boolean;
  #next = 0;

  constructor(source: readonly Database[], pools: readonly Pool[]) {
    this.source = source;
    this.pools = pools;
    this.first = pools[0] as Pool;
    this.isReplica = pools.some((pool) => pool.config.replica);
  }

  /** A borrower stays on the copy that it last used, so that its reads never go back in time. */
  pick(last: Pool | undefined): Pool {
    if (this.pools.length === 1) return this.first;
    if (last && this.pools.includes(last)) return last;
    return this.pools[this.#next++ % this.pools.length] as Pool;
  }
}
