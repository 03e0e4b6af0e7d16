import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { generateClient } from '../../.ci/prisma-client';
import type { Server } from '../../test/cluster';
import { markdownTable } from '../markdown-table';
import { megabytes } from '../megabytes';
import { answerOf, compileAlone } from '../plain-process';
import type { Assignment } from './probe';
import { MODELS, PRISMA_SCHEMA, VIEWS } from './tenant-schema';

const CONTENDERS: Assignment['contender'][] = ['routed', 'client per tenant'];
const FOLDER = join(__dirname, '../generated/memory');
const PROBE = join(FOLDER, 'probe.js');

/** A Markdown table of each contender's memory, with one tenant and with `count`. */
export async function compareMemory(server: Server, count: number): Promise<string> {
  await writeProgram();
  const tenants = await createTenants(server, count);

  const rows: string[][] = [];
  for (const contender of CONTENDERS) {
    let heapOfOne: number | undefined;
    for (const some of [tenants.slice(0, 1), tenants]) {
      const { heapUsed, rss } = await answerOf<NodeJS.MemoryUsage>(PROBE, {
        contender,
        client: join(FOLDER, 'client'),
        models: MODELS,
        tenants: Object.fromEntries(some.map((name) => [name, server.url(name)])),
      } satisfies Assignment);
      const ratio = heapOfOne ? `${(heapUsed / heapOfOne).toFixed(2)}×` : '';
      rows.push([contender, String(some.length), megabytes(heapUsed), ratio, megabytes(rss)]);
      heapOfOne ??= heapUsed;
    }
  }
  return markdownTable(['Contender', 'Tenants', 'Heap', 'Against one tenant', 'Resident'], rows);
}

async function writeProgram(): Promise<void> {
  mkdirSync(FOLDER, { recursive: true });
  const schema = join(FOLDER, 'tenant.prisma');
  writeFileSync(schema, PRISMA_SCHEMA);
  await generateClient(schema);

  compileAlone(join(__dirname, 'probe.ts'), PROBE);
}

async function createTenants(server: Server, count: number): Promise<string[]> {
  await server.query('CREATE DATABASE tenant');
  await server.query(VIEWS, undefined, 'tenant');

  const names = Array.from({ length: count }, (_, i) => `tenant_${i + 1}`);
  for (const name of names) await server.query(`CREATE DATABASE ${name} TEMPLATE tenant`);
  return names;
}
