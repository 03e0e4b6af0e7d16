import limitTo from 'p-limit';
import { runInFrame } from '../../context/frame';
import type { DirectoryTask } from '../directory-task';
import { withSide, type Side } from '../moves/side';
import { DEFAULT_CONCURRENCY } from '../task';
import type { Shard } from './layout';

/** Each shard's result or error, by its name. */
export interface Visits<T> {
  readonly values: Map<string, T>;
  readonly errors: Map<string, Error>;
}

/** Works on each shard, a few at a time. One's failure does not stop the others. */
export async function visit<T>(
  { task }: DirectoryTask,
  shards: readonly Shard[],
  work: (side: Side, shard: Shard) => Promise<T>,
): Promise<Visits<T>> {
  const visits: Visits<T> = { values: new Map(), errors: new Map() };
  const limit = limitTo(task.options.concurrency ?? DEFAULT_CONCURRENCY);
  const one = async (shard: Shard): Promise<void> => {
    try {
      visits.values.set(shard.name, await withSide(shard.address, (side) => work(side, shard)));
    } catch (error) {
      visits.errors.set(shard.name, error as Error);
    }
  };
  await runInFrame(undefined, () => Promise.all(shards.map((shard) => limit(one, shard))));
  return visits;
}

/** Returns the values, or throws if any shard failed. */
export function complete<T>({ values, errors }: Visits<T>): Map<string, T> {
  for (const error of errors.values()) throw error;
  return values;
}
