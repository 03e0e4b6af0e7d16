import { on } from 'node:events';
import { takeOwnCores } from './cores';
import { measure, type Load } from './measure';
import type { Setup } from './suite';
import { loadSuite } from './suites';

export interface Assignment extends Setup {
  suite: string;
  contender: string;
}

export interface Turn extends Load {
  workload: string;
}

async function work({ suite, contender, ...setup }: Assignment): Promise<void> {
  const { contenders, onlySendsLoad } = await loadSuite(suite);
  if (!onlySendsLoad) takeOwnCores();
  const open = contenders[contender];
  if (!open) throw new Error(`The suite ${suite} has no contender "${contender}".`);
  const operations = await open(setup);
  process.send?.('ready');

  for await (const [message] of on(process, 'message')) {
    const { workload, ...load } = message as Turn;
    const operation = operations[workload];
    if (!operation) throw new Error(`${contender} has no workload "${workload}".`);
    process.send?.(await measure(operation, load));
  }
}

process.on('disconnect', () => process.exit());
void work(JSON.parse(process.argv[2] ?? '') as Assignment);
