import { on } from 'node:events';
import { bare, routed, type Addresses, type Workload } from './workloads';

/** The client's CPU for one input, in milliseconds, or why it failed. */
export type Cost = number | string;

async function serve(contender: string | undefined, addresses: Addresses): Promise<void> {
  const workloads = await (contender === 'routed' ? routed : bare)(addresses);
  process.send?.('ready');

  for await (const [workload] of on(process, 'message')) {
    const send = workloads[workload as Workload]();
    // The garbage from building the input is no contender's cost.
    globalThis.gc?.();
    const before = process.cpuUsage();
    const failure = await send().then(
      () => undefined,
      (error: Error) => error.message,
    );
    const { user, system } = process.cpuUsage(before);
    process.send?.((failure ?? (user + system) / 1000) satisfies Cost);
  }
}

process.on('disconnect', () => process.exit());
void serve(process.argv[2], JSON.parse(process.argv[3] ?? '') as Addresses);
