import { setTimeout as pause } from 'node:timers/promises';
import { Client } from 'pg';
import type { Server } from '../../test/cluster';
import { markdownTable } from '../markdown-table';
import { megabytes } from '../megabytes';
import { answerOf } from '../plain-process';
import {
  createTenants,
  databasesOn,
  OWN,
  placeKeys,
  PRISMA_CLIENT,
  PROBE,
  SHARED,
  writeApp,
} from './app';
import type { Assignment, Outcome } from './probe';

export const SERVER_CONNECTIONS = 100;
/** More than the server would admit, if each had a connection. */
export const TENANT_CALLERS = 128;
const CLIENTS: Assignment['client'][] = ['pg', 'TypeORM', 'Prisma'];
const VISITS = 2;
const SAMPLES = 10;
const WATCH_MS = 50;

type Load = Omit<Assignment, 'prisma' | 'databases' | 'callers'>;

/** Markdown tables of what many tenant databases, and many keys, cost a process. */
export async function compareTenants(
  server: Server,
  { databases, keys }: { databases: number; keys: number },
): Promise<string> {
  await writeApp();
  return `${await manyDatabases(server, databases)}\n\n${await manyKeys(server, keys)}`;
}

async function manyDatabases(server: Server, count: number): Promise<string> {
  const made = await timed(() => createTenants(server, count));
  const requests = count * VISITS;
  const rows: string[][] = [];
  for (const client of CLIENTS) {
    let heapOfOne: number | undefined;
    for (const keys of [1, count]) {
      const outcome = await run(server, { ...OWN, client, keys, requests, samples: 1 });
      const [heap = NaN] = outcome.heaps;
      rows.push([
        client,
        String(keys),
        String(outcome.failed),
        String(outcome.connections),
        (requests / outcome.seconds).toFixed(0),
        megabytes(heap),
        heapOfOne ? `${(heap / heapOfOne).toFixed(2)}×` : '',
      ]);
      heapOfOne ??= heap;
    }
  }
  const head = [
    'Client',
    'Tenants',
    'Failed',
    'Connections',
    'Per second',
    'Heap',
    'Against one tenant',
  ];
  return `${count} databases made in ${made} s. ${requests} requests a row.\n\n${markdownTable(head, rows)}`;
}

async function manyKeys(server: Server, keys: number): Promise<string> {
  const placed = await timed(() => placeKeys(server, keys));
  const load: Load = { ...SHARED, client: 'pg', keys, requests: keys, samples: SAMPLES };
  const { heaps, failed, seconds } = await run(server, load);
  const table = markdownTable(
    ['Keys used', 'Heap'],
    heaps.map((heap, i) => [String(Math.ceil((keys * (i + 1)) / SAMPLES)), megabytes(heap)]),
  );
  const rate = (keys / seconds).toFixed(0);
  return `${keys} keys placed in ${placed} s. ${rate} requests a second, ${failed} failed.\n\n${table}`;
}

/** Also gives the most connections that the server was seen to have, beside the watcher's own. */
async function run(server: Server, load: Load): Promise<Outcome & { connections: number }> {
  const watcher = new Client(server.url());
  await watcher.connect();
  const assignment: Assignment = {
    ...load,
    prisma: PRISMA_CLIENT,
    databases: databasesOn(server),
    callers: TENANT_CALLERS,
  };
  const answer = answerOf<Outcome>(PROBE, assignment);
  let connections = 0;
  try {
    for (;;) {
      const { rowCount } = await watcher.query(
        "SELECT FROM pg_stat_activity WHERE backend_type = 'client backend' AND pid <> pg_backend_pid()",
      );
      connections = Math.max(connections, rowCount ?? 0);
      const outcome = await Promise.race([answer, pause(WATCH_MS, undefined)]);
      if (!outcome) continue;
      if (outcome.failed > 0) {
        console.error(`${outcome.failed} requests failed. The first: ${outcome.firstFailure}`);
        process.exitCode = 1;
      }
      return { ...outcome, connections };
    }
  } finally {
    await watcher.end();
  }
}

async function timed(work: () => Promise<void>): Promise<string> {
  const started = performance.now();
  await work();
  return ((performance.now() - started) / 1000).toFixed(1);
}
