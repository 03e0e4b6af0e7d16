import type { Load } from './load';
import { deviationOf, rounded, sharesOf, skewOf } from './shares';

/** What was measured of one shard. */
export interface Measured extends Partial<Load> {
  readonly name: string;
  readonly open: boolean;
  readonly weight: number;
  /** The key that owns this shard, if it is one tenant's own. */
  readonly owner: string | null;
  readonly tenants: number;
  /** The size of its tenants' rows. */
  readonly bytes: number;
  /**
   * The size of rows that are not its tenants': left by a move, still arriving, or with a key that
   * is not placed.
   */
  readonly otherBytes: number;
  readonly isEstimate: boolean;
  /** Its largest tenants, the largest first. */
  readonly largest: readonly { key: string; bytes: number }[];
  /** Why it could not be measured. */
  readonly error?: string;
}

/** What `shardStats` measured, and what stands out. */
export interface ShardStats {
  readonly ok: boolean;
  /** The skew by size, in percent. */
  readonly skew: number;
  readonly shards: readonly (Measured & {
    /** Percent above its share of the size. Null if it has no share. */
    readonly deviation: number | null;
    readonly isHot: boolean;
  })[];
  readonly largeTenants: readonly { key: string; shard: string; bytes: number }[];
}

/** A shard is hot at this many times its share of the load. */
const HOT = 1.5;
/**
 * Below this many scans and writes a second, no shard counts as hot, since any noise would make it
 * so.
 */
const IDLE = 10;
/** A tenant is large at this fraction of its shard's share of the size. */
const LARGE = 0.25;

/** Compares the shards that tenants share. */
export function statsOf(measured: readonly Measured[]): ShardStats {
  const shared = measured.filter(({ owner, error }) => owner === null && error === undefined);
  const loadOf = ({ scansPerSecond = 0, writesPerSecond = 0 }: Measured): number =>
    scansPerSecond + writesPerSecond;
  const sizes = new Map(shared.map(({ name, bytes }) => [name, bytes]));
  const shares = sharesOf(shared, sizes);
  const loadShares = sharesOf(shared, new Map(shared.map((one) => [one.name, loadOf(one)])));
  const shards = measured.map((shard) => {
    const share = shares.get(shard.name);
    return {
      ...shard,
      deviation: share === undefined ? null : rounded(deviationOf(shard.bytes, share)),
      isHot: loadOf(shard) > Math.max(IDLE, HOT * (loadShares.get(shard.name) ?? Infinity)),
    };
  });
  const largeTenants = shared
    .flatMap(({ name, largest }) => largest.map((tenant) => ({ ...tenant, shard: name })))
    .filter(({ shard, bytes }) => bytes > LARGE * (shares.get(shard) ?? Infinity))
    .sort((a, b) => b.bytes - a.bytes);
  const ok = measured.every(({ error }) => error === undefined);
  return { ok, skew: skewOf(shares, sizes), shards, largeTenants };
}
