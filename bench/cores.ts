import { execFileSync } from 'node:child_process';

function taskset(...mask: string[]): string {
  return execFileSync('taskset', ['--all-tasks', '--pid', ...mask, String(process.pid)], {
    encoding: 'utf8',
  });
}

/**
 * Runs `work`, and the servers that it starts, on half of the cores, and leaves the other half to the
 * measured processes. Otherwise Linux often runs a woken server on its client's core, and ratios vary
 * by a tenth from one process to the next.
 */
export async function withCoresApart<T>(work: () => Promise<T>): Promise<T> {
  const all = /[\da-f]+$/m.exec(taskset().replaceAll(',', ''))?.[0] ?? '';
  const mask = BigInt(`0x${all}`);
  const cores = Array.from({ length: all.length * 4 }, (_, at) => 1n << BigInt(at)).filter(
    (core) => mask & core,
  );
  if (cores.length < 2) throw new Error('There is only one core. Pass --shared-cores.');
  const measured = cores.slice(0, cores.length / 2).reduce((sum, core) => sum | core);
  process.env.BENCH_CORES = measured.toString(16);
  taskset((mask ^ measured).toString(16));
  try {
    return await work();
  } finally {
    delete process.env.BENCH_CORES;
    taskset(all);
  }
}

/** Moves a measured process to the cores that were left to it, if any were. */
export function takeOwnCores(): void {
  if (process.env.BENCH_CORES) taskset(process.env.BENCH_CORES);
}
