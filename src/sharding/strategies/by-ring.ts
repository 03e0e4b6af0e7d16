import { checkOptions, isMapping } from '../../arguments';
import { ConfigurationError, quoteName } from '../../errors';
import { checkVersion, digestOf, sortedShards, makeStrategy, type Strategy } from './strategy';

/** The shards of `byRing`, and their weights. */
export interface ByRingOptions {
  /** Names, which weigh 1 each, or weights by name. */
  readonly shards: readonly string[] | Readonly<Record<string, number>>;
  /** The version of the ring's stored format. It defaults to 1 in every release. */
  readonly version?: 1;
}

// A shard's share strays by about 1/√points, which is 1.1% for these 8,192.
const DIGESTS_PER_WEIGHT = 1024;
const POINTS_PER_DIGEST = 8;
const MOST_WEIGHT = 2048;
/** A point and its shard's index share one number, so that a typed array can sort them. */
const INDEXES = 2 ** 21;

/**
 * Consistent hashing: a new shard takes its share from the others, and no other key moves.
 *
 * @example
 * ```ts
 * const shardBy = byRing({ shards: { one: 1, two: 2 } }); // two takes twice as many keys
 * ```
 */
export function byRing(options: ByRingOptions): Strategy {
  checkOptions('byRing', options, ['shards', 'version']);
  checkVersion('byRing', options.version);
  const weights = weightsOf(options.shards);
  const names = [...weights.keys()];
  const ring = ringOf(weights);
  return makeStrategy(names, (text) => {
    const wanted = digestOf(text).readUInt32BE(0) * INDEXES;
    let [low, high] = [0, ring.length];
    while (low < high) {
      const middle = (low + high) >>> 1;
      if ((ring[middle] as number) < wanted) low = middle + 1;
      else high = middle;
    }
    return names[(ring[low % ring.length] as number) % INDEXES] as string;
  });
}

function weightsOf(shards: ByRingOptions['shards']): Map<string, number> {
  const weights = new Map<string, number>();
  let total = 0;
  for (const name of sortedShards('byRing', isMapping(shards) ? Object.keys(shards) : shards)) {
    const weight = isMapping(shards) ? shards[name] : 1;
    if (typeof weight !== 'number' || !(weight > 0)) {
      throw new ConfigurationError(
        `byRing: the weight of ${quoteName(name)} must be a number above 0. To give it no keys, leave it out.`,
      );
    }
    weights.set(name, weight);
    total += weight;
  }
  if (total <= MOST_WEIGHT) return weights;
  throw new ConfigurationError(
    `byRing: the weights add up to ${total}, and each unit takes 64 KB. Keep them to ${MOST_WEIGHT} in all.`,
  );
}

function ringOf(weights: ReadonlyMap<string, number>): Float64Array {
  const counts = [...weights.values()].map((weight) => Math.ceil(weight * DIGESTS_PER_WEIGHT));
  const ring = new Float64Array(counts.reduce((sum, count) => sum + count) * POINTS_PER_DIGEST);
  let filled = 0;
  for (const [index, name] of [...weights.keys()].entries()) {
    for (let count = 0; count < (counts[index] as number); count++) {
      const digest = digestOf(`${name}#${count}`);
      for (let point = 0; point < POINTS_PER_DIGEST; point++) {
        ring[filled++] = digest.readUInt32BE(point * 4) * INDEXES + index;
      }
    }
  }
  return ring.sort();
}
