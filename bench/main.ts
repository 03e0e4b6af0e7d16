import { writeFileSync } from 'node:fs';
import { availableParallelism, cpus } from 'node:os';
import { parseArgs } from 'node:util';
import { startServer, type Server } from '../test/cluster';
import { compareAcrossShards } from './across-shards/compare';
import { aimsTable, entriesOfAims, figuresOf } from './aims';
import { compareBigInputs } from './big-inputs/compare';
import { chart } from './chart';
import { compare, POOL_SIZE, type Effort } from './compare';
import { withCoresApart } from './cores';
import { compareMemory } from './memory/compare';
import { MODELS } from './memory/tenant-schema';
import { STATEMENTS } from './migrations/app';
import { compareMigrations } from './migrations/compare';
import { report, type Result } from './report';
import { measureScale } from './scale/measure';
import { loadSuite, SUITES } from './suites';
import { compareTenants, SERVER_CONNECTIONS, TENANT_CALLERS } from './tenants/compare';

const AIMS = 'aims';
const MEMORY = 'memory';
const MIGRATIONS = 'migrations';
const ACROSS_SHARDS = 'across-shards';
const TENANTS = 'tenants';
const SCALE = 'scale';
const BIG_INPUTS = 'big-inputs';
const ALL = [AIMS, ...SUITES, SCALE, MEMORY, MIGRATIONS, ACROSS_SHARDS, TENANTS, BIG_INPUTS];

const { values: flags } = parseArgs({
  options: {
    suite: { type: 'string', multiple: true, default: [AIMS] },
    workload: { type: 'string', multiple: true },
    contender: { type: 'string', multiple: true },
    chart: { type: 'string' },
    'shared-cores': { type: 'boolean', default: false },
    operations: { type: 'string', default: '1000000' },
    sets: { type: 'string', default: '3' },
    rounds: { type: 'string', default: '21' },
    seconds: { type: 'string', default: '0.07' },
    'warm-up': { type: 'string' },
    callers: { type: 'string', multiple: true, default: ['8'] },
    tenants: { type: 'string', default: '200' },
    sample: { type: 'string', default: '10' },
    rows: { type: 'string', default: '400000' },
    runs: { type: 'string', default: '3' },
    databases: { type: 'string', default: '1000' },
    keys: { type: 'string', default: '100000' },
    inputs: { type: 'string', default: '9' },
  },
});

function positive(
  flag: Exclude<keyof typeof flags, 'suite' | 'workload' | 'contender' | 'chart' | 'shared-cores'>,
  text = String(flags[flag]),
): number {
  const value = Number(text);
  if (!(value > 0)) throw new Error(`--${flag} takes a number above 0, not "${text}".`);
  return value;
}

const rounds = positive('rounds');
const effort: Effort = {
  sets: positive('sets'),
  rounds,
  seconds: positive('seconds'),
  warmUp: flags['warm-up'] === undefined ? undefined : positive('warm-up'),
};
const tenants = positive('tenants');
const sample = positive('sample');
const rows = positive('rows');
const runs = positive('runs');
const databases = positive('databases');
const keys = positive('keys');
const inputs = positive('inputs');
const operations = positive('operations');

const unknown = flags.suite.find((name) => !ALL.includes(name));
if (unknown !== undefined) throw new Error(`No suite "${unknown}". There are: ${ALL.join(', ')}.`);

const callerCounts = flags.callers.map((text) => positive('callers', text));
const load = `${effort.sets} sets of processes, ${rounds} rounds of ${effort.seconds} s each, pools of ${POOL_SIZE}`;

async function compareSuite(name: string, server: Server): Promise<string> {
  const { baseline, workloads, contenders: all } = await loadSuite(name);
  const contenders = Object.keys(all).filter(
    (each) => each !== baseline && (flags.contender?.includes(each) ?? true),
  );
  const entries = (flags.workload ?? workloads).flatMap((workload) =>
    callerCounts.map((callers) => ({ workload, callers, contenders })),
  );
  return report(await compare(name, server, entries, effort), baseline);
}

/** The headline table, after the figures that it is made of. */
async function measureAims(server: Server): Promise<string> {
  const results = new Map<string, Result[]>();
  for (const [suite, entries] of entriesOfAims()) {
    await server.query('DROP SCHEMA public CASCADE; CREATE SCHEMA public');
    const found = await compare(suite, server, entries, effort);
    results.set(suite, found);
    console.log(`${suite}\n\n${report(found, 'bare')}\n`);
  }
  const figures = figuresOf(results);
  if (flags.chart) writeFileSync(flags.chart, chart(figures));
  return aimsTable(figures);
}

function planOf(suite: string, server: Server): { load: string; table: () => Promise<string> } {
  if (suite === MEMORY) {
    const load = `${tenants} tenant databases, ${MODELS.length} Prisma models`;
    return { load, table: () => compareMemory(server, tenants) };
  }
  if (suite === SCALE)
    return { load: `${operations} operations`, table: () => measureScale(server, operations) };
  if (suite === MIGRATIONS) {
    const load = `${STATEMENTS.length} migrations on ${tenants} shards, ${runs} runs`;
    return { load, table: () => compareMigrations(server, { shards: tenants, sample, runs }) };
  }
  if (suite === ACROSS_SHARDS) {
    const load = `${rows} rows on 8 shards, ${rounds} rounds`;
    return { load, table: () => compareAcrossShards(server, { rows, rounds }) };
  }
  if (suite === BIG_INPUTS) {
    const table = (): Promise<string> =>
      compareBigInputs(server, { rounds: inputs, only: flags.workload });
    return { load: `${inputs} inputs of each kind, one at a time`, table };
  }
  if (suite === TENANTS) {
    const load = `${TENANT_CALLERS} callers, on a server that allows ${SERVER_CONNECTIONS} connections`;
    return { load, table: () => compareTenants(server, { databases, keys }) };
  }
  return {
    load,
    table: () => (suite === AIMS ? measureAims(server) : compareSuite(suite, server)),
  };
}

async function runSuite(suite: string, machine: string): Promise<void> {
  const limit = { [MEMORY]: tenants + 20, [TENANTS]: SERVER_CONNECTIONS }[suite];
  const server = await startServer(limit ? { settings: { max_connections: limit } } : {});
  const [postgres] = await server.query<{ server_version: string }>('SHOW server_version');
  const { load, table } = planOf(suite, server);
  console.log(`\n${suite}: ${load}.`);
  console.log(
    `Node ${process.versions.node}, PostgreSQL ${postgres?.server_version}, ${machine}.\n`,
  );
  console.log(await table());
  await server.destroy();
}

async function main(): Promise<void> {
  const machine = `${availableParallelism()} cores of ${cpus()[0]?.model}`;
  for (const suite of flags.suite) {
    if (flags['shared-cores'] || ![AIMS, ...SUITES].includes(suite)) await runSuite(suite, machine);
    else await withCoresApart(() => runSuite(suite, `${machine}, half of them the client's alone`));
  }
}

void main();
