import { setTimeout as pause } from 'node:timers/promises';
import { startServer, type Server } from '../../test/cluster';
import { markdownTable } from '../markdown-table';
import { prepare } from '../suites/shop-tables';
import {
  prismaExtension,
  routedPrisma,
  routedTypeorm,
  typeormReplication,
  type Reader,
} from './readers';

const CLIENTS = 16;
const POOL_SIZE = 10;
const REST_MS = 10;
const WARM_UP_MS = 1000;
const OUTAGE_MS = 5000;
const HUNG_AFTER_MS = 3000;

const CONTENDERS = {
  'TypeORM, replication': typeormReplication,
  'TypeORM, routed': routedTypeorm,
  'Prisma, extension': prismaExtension,
  'Prisma, routed': routedPrisma,
};

const OUTAGES = {
  stopped: { begin: (server: Server) => server.stop(), end: (server: Server) => server.start() },
  frozen: { begin: (server: Server) => server.freeze(), end: (server: Server) => server.thaw() },
};

interface Read {
  start: number;
  end: number;
  failed: boolean;
}

/** The reads that were under way at some time during the outage, as they stood at its end. */
async function endure(reader: Reader, victim: Server, outage: typeof OUTAGES.stopped) {
  const reads: Read[] = [];
  let working = true;
  async function client(): Promise<void> {
    while (working) {
      const read = { start: performance.now(), end: Infinity, failed: false };
      await reader.read(reads.push(read)).catch(() => (read.failed = true));
      read.end = performance.now();
      await pause(REST_MS);
    }
  }
  const clients = Array.from({ length: CLIENTS }, client);

  await pause(WARM_UP_MS);
  const began = performance.now();
  await outage.begin(victim);
  await pause(OUTAGE_MS);
  working = false;
  const ended = performance.now();
  const met = reads.filter(({ end }) => end > began).map((read) => ({ ...read }));

  await outage.end(victim);
  await Promise.all(clients);

  const waited = ({ start, end }: Read) => Math.min(end, ended) - start;
  return [
    met.filter(({ end, failed }) => end < Infinity && !failed).length,
    met.filter(({ failed }) => failed).length,
    met.filter((read) => waited(read) > HUNG_AFTER_MS).length,
    `${(Math.max(...met.map(waited)) / 1000).toFixed(2)} s`,
  ].map(String);
}

async function main(): Promise<void> {
  const primary = await startServer();
  await prepare(primary);
  const [victim, other] = await Promise.all([primary.startReplica(), primary.startReplica()]);
  const replicaUrls = [victim.url(), other.url()];

  const rows: string[][] = [];
  for (const [state, outage] of Object.entries(OUTAGES)) {
    for (const [name, open] of Object.entries(CONTENDERS)) {
      const reader = await open({ url: primary.url(), replicaUrls, poolSize: POOL_SIZE });
      rows.push([state, name, ...(await endure(reader, victim, outage))]);
      await reader.close();
    }
  }
  const head = ['One replica', 'Contender', 'Answered', 'Failed', 'Hung', 'Longest wait'];
  console.log(markdownTable(head, rows));
  await primary.destroy();
}

void main();
