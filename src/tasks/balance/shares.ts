/** A shard that several tenants may have. */
export interface SharedShard {
  readonly name: string;
  readonly weight: number;
  readonly open: boolean;
  /** No tenant can move between two shards with one location. */
  readonly location: string;
}

export interface SizedTenant {
  readonly key: string;
  readonly shard: string;
  /** In any unit, the same for all. */
  readonly size: number;
  /** Whether the tenant counts towards its shard's size, but must not move. */
  readonly stays?: boolean;
}

export function sizesOf(tenants: readonly SizedTenant[]): Map<string, number> {
  const sizes = new Map<string, number>();
  for (const { shard, size } of tenants) sizes.set(shard, (sizes.get(shard) ?? 0) + size);
  return sizes;
}

/**
 * Each shard's target size, in proportion to its weight. A closed shard cannot be filled, so it has
 * a share only while it holds at least that much.
 */
export function sharesOf(
  shards: readonly Omit<SharedShard, 'location'>[],
  sizes: ReadonlyMap<string, number>,
): Map<string, number> {
  const sizeOf = (name: string): number => sizes.get(name) ?? 0;
  const counted = shards.filter(({ open }) => open);
  const closed = shards
    .filter(({ open }) => !open)
    .sort((a, b) => sizeOf(b.name) / b.weight - sizeOf(a.name) / a.weight);
  let size = counted.reduce((sum, { name }) => sum + sizeOf(name), 0);
  let weight = counted.reduce((sum, one) => sum + one.weight, 0);
  for (const shard of closed) {
    if (sizeOf(shard.name) * weight < size * shard.weight) break;
    counted.push(shard);
    size += sizeOf(shard.name);
    weight += shard.weight;
  }
  return new Map(counted.map((shard) => [shard.name, (size * shard.weight) / weight]));
}

/** In percent, and negative for less than the share. */
export function deviationOf(size: number, share: number): number {
  return share === 0 ? 0 : (100 * (size - share)) / share;
}

/** The largest deviation of any shard from its share, in percent. */
export function skewOf(
  shares: ReadonlyMap<string, number>,
  sizes: ReadonlyMap<string, number>,
): number {
  let skew = 0;
  for (const [name, share] of shares)
    skew = Math.max(skew, Math.abs(deviationOf(sizes.get(name) ?? 0, share)));
  return rounded(skew);
}

export function rounded(value: number): number {
  return Math.round(value * 10) / 10;
}
