import { fork } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import type { Server } from '../../test/cluster';
import { markdownTable } from '../markdown-table';
import { prepare } from '../suites/shop-tables';

/** The cost of a route among many shards, and the heap over many operations. */
export async function measureScale(server: Server, operations: number): Promise<string> {
  await prepare(server);
  const child = fork(join(__dirname, 'probe.ts'), [server.url(), String(operations)], {
    env: { ...process.env, USE_BUILD: 'true' },
    execArgv: [...process.execArgv, '--expose-gc'],
  });
  const died = once(child, 'exit').then(() => Promise.reject(new Error('The probe has ended.')));
  const [rows] = await Promise.race([once(child, 'message'), died]);
  child.kill();
  return markdownTable(['Measure', 'Size', 'Found', 'Against the first'], rows as string[][]);
}
