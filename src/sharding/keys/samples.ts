import { isAsyncFunction } from 'node:util/types';
import type { RoleManager } from '../../connections/role-manager';
import type { Key } from '../../context/key';
import { strategyOf } from '../../context/key-lookup';
import { digestOf } from '../strategies/strategy';
import type { KeyColumn } from './key-column';

/** A hash over two shards keeps this many pairs of keys together once in 2⁴⁸ times. */
const SAMPLES = Array.from({ length: 48 }, (_none, at) => at + 1);
const DAY_MS = 86_400_000;

/** Values that a column could hold, in the form that `keyOfStored` takes. */
export function sampleValues({ type, enumLabels }: KeyColumn): readonly string[] {
  if (enumLabels) return enumLabels;
  // The step passes through every season, since a zone may be UTC only in winter.
  const day = (n: number): string =>
    new Date(Date.UTC(2010, 0) + n * 157 * DAY_MS).toISOString().slice(0, 10);
  if (type === 'date') return SAMPLES.map(day);
  if (type?.startsWith('timestamp')) return SAMPLES.map((n) => `${day(n)}T12:00:00.000`);
  if (type === 'uuid') return SAMPLES.map((n) => digestOf(String(n)).toString('hex', 0, 16));
  return SAMPLES.flatMap((n) => [`${n}`, `k${n}`, `K${n}`]);
}

/** Pairs of keys that differ only in letter case. */
export function sampleCases(): [Key, Key][] {
  return SAMPLES.map((n) => [`Key${n}`, `key${n}`]);
}

/**
 * The first pair whose keys the class's `shardBy` sends to two shards. It is `'unknown'` for a
 * directory and for an asynchronous function, which know real tenants and not samples.
 */
export function findSplitPair(
  { connectionClass, directory }: RoleManager,
  pairs: readonly [Key, Key][],
): [Key, Key] | 'unknown' | undefined {
  const shardBy = strategyOf(connectionClass);
  if (!shardBy || directory || isAsyncFunction(shardBy)) return 'unknown';
  for (const pair of pairs) {
    const shards = new Set<string>();
    for (const key of pair) {
      try {
        const shard = shardBy(key);
        if (typeof shard === 'string') shards.add(shard);
        else if (shard !== undefined && shard !== null) {
          Promise.resolve(shard).catch(() => {});
          return 'unknown';
        }
      } catch {
        // A key that has no shard raises in the app too, so it gives no wrong result.
      }
    }
    if (shards.size > 1) return pair;
  }
  return undefined;
}
