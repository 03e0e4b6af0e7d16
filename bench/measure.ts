import type { Operation } from './suite';

export interface Load {
  callers: number;
  seconds: number;
}

export interface Sample {
  perSecond: number;
  /** The working process's CPU time per operation, in microseconds. */
  cpu: number;
}

/** Each caller starts its next operation when its last one ends, until the time is up. */
export async function measure(operation: Operation, { callers, seconds }: Load): Promise<Sample> {
  async function cpuTime(): Promise<number> {
    const { user, system } = (await operation.cpuUsage?.()) ?? process.cpuUsage();
    return user + system;
  }
  const cpuBefore = await cpuTime();
  const start = performance.now();
  let count = 0;

  async function caller(): Promise<void> {
    while (performance.now() - start < seconds * 1000) await operation(count++);
  }
  await Promise.all(Array.from({ length: callers }, caller));

  const elapsed = (performance.now() - start) / 1000;
  return { perSecond: count / elapsed, cpu: ((await cpuTime()) - cpuBefore) / count };
}
