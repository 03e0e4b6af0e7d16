import { setTimeout as delay } from 'node:timers/promises';
import { quantile } from 'simple-statistics';
import type { Operation, Usage } from './suite';
import { ownUsage } from './usage';

export interface Load {
  callers: number;
  seconds: number;
}

/** Time and round trips are for each operation. */
export interface Sample extends Usage {
  perSecond: number;
  p99Ms: number;
}

/** Each caller starts its next operation when its last one ends, until the time is up. */
export async function measure(operation: Operation, { callers, seconds }: Load): Promise<Sample> {
  const usage = async () => (await operation.usage?.()) ?? ownUsage();
  const before = await usage();
  const start = performance.now();
  const latencies: number[] = [];
  let count = 0;
  let beat: Promise<number> | undefined;

  async function nextBeat(beatMs: number): Promise<number> {
    await delay(beatMs - ((performance.now() - start) % beatMs));
    beat = undefined;
    return performance.now();
  }

  async function caller(): Promise<void> {
    for (let now = performance.now(); now - start < seconds * 1000;) {
      const began = operation.beatMs ? await (beat ??= nextBeat(operation.beatMs)) : now;
      const n = count++;
      await operation(n);
      now = performance.now();
      if (!operation.isSlow?.(n)) latencies.push(now - began);
    }
  }
  await Promise.all(Array.from({ length: callers }, caller));

  const elapsed = (performance.now() - start) / 1000;
  const after = await usage();
  return {
    perSecond: count / elapsed,
    p99Ms: quantile(latencies, 0.99),
    cpu: (after.cpu - before.cpu) / count,
    roundTrips: (after.roundTrips - before.roundTrips) / count,
    memory: after.memory,
  };
}
