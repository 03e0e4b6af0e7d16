import { compareText } from '../../sharding/strategies/strategy';
import {
  deviationOf,
  sharesOf,
  sizesOf,
  skewOf,
  type SharedShard,
  type SizedTenant,
} from './shares';

export interface PlannedMove {
  readonly key: string;
  readonly from: string;
  readonly to: string;
  readonly size: number;
}

export interface Plan {
  readonly moves: PlannedMove[];
  /** The skew once they are made, in percent. */
  readonly skew: number;
}

/** A shard, as the moves so far would leave it. */
interface Bin extends SharedShard {
  size: number;
  readonly share: number;
  /** The sizes between which it is within the threshold. */
  readonly least: number;
  readonly most: number;
  /** The tenants that may still move, the smallest first. */
  readonly tenants: SizedTenant[];
}

/** Keeps a rounding error from being taken for a gain. */
const NOISE = 1e-9;

/**
 * Plans moves that bring each shard within `threshold` percent of its share, or as near as
 * possible. The optimum is a bin-packing problem, so this is greedy: it moves the largest tenant
 * that fits from the fullest shard to the emptiest. No tenant moves twice, and no move raises the
 * skew.
 */
export function planRebalance(
  shards: readonly SharedShard[],
  tenants: readonly SizedTenant[],
  threshold: number,
): Plan {
  const sizes = sizesOf(tenants);
  const shares = sharesOf(shards, sizes);
  const bins = new Map<string, Bin>();
  for (const shard of shards) {
    const share = shares.get(shard.name);
    if (!share) continue;
    const [size, slack] = [sizes.get(shard.name) ?? 0, share * (threshold / 100 + NOISE)];
    const band = { least: share - slack, most: share + slack };
    bins.set(shard.name, { ...shard, ...band, size, share, tenants: [] });
  }
  for (const tenant of bySize(tenants))
    if (tenant.size > 0 && !tenant.stays) bins.get(tenant.shard)?.tenants.push(tenant);

  const moves: PlannedMove[] = [];
  const all = [...bins.values()];
  for (let move = takeMove(all); move; move = takeMove(all)) moves.push(move);
  return { moves, skew: skewOf(shares, new Map(all.map(({ name, size }) => [name, size]))) };
}

/** Moves that empty `source`: the largest tenant first, each to the shard that is then the least full. */
export function planDrain(
  source: SharedShard,
  shards: readonly SharedShard[],
  tenants: readonly SizedTenant[],
): PlannedMove[] {
  const sizes = sizesOf(tenants);
  const counts = sizesOf(tenants.map((tenant) => ({ ...tenant, size: 1 })));
  const targets = shards.filter((shard) => canTake(shard, source));
  if (targets.length === 0) return [];
  const leaving = tenants.filter(({ shard, stays }) => shard === source.name && !stays);
  return bySize(leaving)
    .reverse()
    .map(({ key, size }) => {
      // Tenants too small to measure would otherwise all go to one shard.
      const [held, added] = size > 0 ? [sizes, size] : [counts, 1];
      const after = ({ name, weight }: SharedShard): number =>
        ((held.get(name) ?? 0) + added) / weight;
      const to = targets.reduce((best, one) => (after(one) < after(best) ? one : best)).name;
      sizes.set(to, (sizes.get(to) ?? 0) + size);
      counts.set(to, (counts.get(to) ?? 0) + 1);
      return { key, from: source.name, to, size };
    });
}

export function canTake(target: SharedShard, source: SharedShard): boolean {
  return target.open && target.location !== source.location;
}

function bySize(tenants: readonly SizedTenant[]): SizedTenant[] {
  return [...tenants].sort((a, b) => a.size - b.size || compareText(b.key, a.key));
}

function takeMove(bins: Bin[]): PlannedMove | undefined {
  bins.sort((a, b) => b.size / b.share - a.size / a.share || compareText(b.name, a.name));
  for (const [rank, from] of bins.entries()) {
    for (let other = bins.length - 1; other > rank && from.tenants.length > 0; other--) {
      const to = bins[other] as Bin;
      if (from.size <= from.most && to.size >= to.least) break;
      const at = canTake(to, from) ? choose(from, to) : undefined;
      if (at === undefined) continue;
      const [{ key, size }] = from.tenants.splice(at, 1) as [SizedTenant];
      from.size -= size;
      to.size += size;
      return { key, from: from.name, to: to.name, size };
    }
  }
  return undefined;
}

/**
 * The index of the tenant to move between two shards, at least one of which is past the threshold.
 */
function choose(from: Bin, to: Bin): number | undefined {
  const { tenants } = from;
  // A closed shard takes no tenants, so it must not drop below its share.
  const spare = from.size - (from.open ? from.least : from.share);
  const room = Math.min(spare, to.most - to.size);
  const needed = Math.max(from.size - from.most, to.least - to.size);
  const fitting = firstWhere(tenants, (size) => size > room);
  // Among the tenants that bring both shards within the threshold, the smallest is the cheapest to
  // copy.
  if (fitting > 0)
    return Math.min(
      firstWhere(tenants, (size) => size >= needed),
      fitting - 1,
    );
  const size = tenants[0]?.size ?? Infinity;
  return (from.open || size <= spare) && helps(from, to, size) ? 0 : undefined;
}

/** Whether a tenant that takes a shard past the threshold still leaves the two better off. */
function helps(from: Bin, to: Bin, size: number): boolean {
  const outside = ({ least, most }: Bin, held: number): number =>
    Math.max(0, held - most, least - held);
  const excess = (moved: number): number =>
    outside(from, from.size - moved) + outside(to, to.size + moved);
  const skew = (moved: number): number =>
    Math.max(
      Math.abs(deviationOf(from.size - moved, from.share)),
      Math.abs(deviationOf(to.size + moved, to.share)),
    );
  return excess(size) < excess(0) * (1 - NOISE) && skew(size) <= skew(0);
}

function firstWhere(sorted: readonly SizedTenant[], holds: (size: number) => boolean): number {
  let [low, high] = [0, sorted.length];
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (holds((sorted[middle] as SizedTenant).size)) high = middle;
    else low = middle + 1;
  }
  return low;
}
