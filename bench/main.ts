import { writeFileSync } from 'node:fs';
import { availableParallelism, cpus } from 'node:os';
import { parseArgs } from 'node:util';
import { shuffle } from 'simple-statistics';
import { startProxy, startServer, type Server } from '../test/cluster';
import { compareAcrossShards } from './across-shards/compare';
import { compareBigInputs } from './big-inputs/compare';
import { chart } from './chart';
import { ContenderProcess } from './contender-process';
import { compareMemory } from './memory/compare';
import { MODELS } from './memory/tenant-schema';
import { STATEMENTS } from './migrations/app';
import { compareMigrations } from './migrations/compare';
import { report, summarize, type Result, type Round } from './report';
import { measureScale } from './scale/measure';
import { loadSuite, SUITES } from './suites';
import { compareTenants, SERVER_CONNECTIONS, TENANT_CALLERS } from './tenants/compare';

const MEMORY = 'memory';
const MIGRATIONS = 'migrations';
const ACROSS_SHARDS = 'across-shards';
const TENANTS = 'tenants';
const SCALE = 'scale';
const BIG_INPUTS = 'big-inputs';
const ALL = [...SUITES, SCALE, MEMORY, MIGRATIONS, ACROSS_SHARDS, TENANTS, BIG_INPUTS];

const { values: flags } = parseArgs({
  options: {
    suite: { type: 'string', multiple: true, default: ALL },
    workload: { type: 'string', multiple: true },
    contender: { type: 'string', multiple: true },
    chart: { type: 'string' },
    operations: { type: 'string', default: '1000000' },
    rounds: { type: 'string', default: '31' },
    seconds: { type: 'string', default: '0.3' },
    'warm-up': { type: 'string', default: '3' },
    callers: { type: 'string', default: '8' },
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
  flag: Exclude<keyof typeof flags, 'suite' | 'workload' | 'contender' | 'chart'>,
): number {
  const value = Number(flags[flag]);
  if (!(value > 0)) throw new Error(`--${flag} takes a number above 0, not "${flags[flag]}".`);
  return value;
}

const rounds = positive('rounds');
const seconds = positive('seconds');
const warmUp = positive('warm-up');
const callers = positive('callers');
const tenants = positive('tenants');
const sample = positive('sample');
const rows = positive('rows');
const runs = positive('runs');
const databases = positive('databases');
const keys = positive('keys');
const inputs = positive('inputs');
const operations = positive('operations');
const charted = new Map<string, Result[]>();

const unknown = flags.suite.find((name) => !ALL.includes(name));
if (unknown !== undefined) throw new Error(`No suite "${unknown}". There are: ${ALL.join(', ')}.`);

async function compare(suiteName: string, server: Server): Promise<string> {
  const suite = await loadSuite(suiteName);
  const workloads = flags.workload ?? suite.workloads;
  await suite.prepare(server);

  const { port } = suite.latencyMs
    ? Object.assign(await startProxy(server), { latencyMs: suite.latencyMs })
    : server;
  const setup = {
    suite: suiteName,
    url: server.url().replace(`:${server.port}/`, `:${port}/`),
    poolSize: callers,
  };
  const isWanted = (name: string) =>
    name === suite.baseline || (flags.contender?.includes(name) ?? true);
  const contenders = [
    ...Object.keys(suite.contenders)
      .filter(isWanted)
      .map((name) => new ContenderProcess(name, { ...setup, contender: name })),
    new ContenderProcess(`${suite.baseline} (control)`, { ...setup, contender: suite.baseline }),
  ];

  async function playRound(workload: string, seconds: number): Promise<Round> {
    const round: Round = {};
    for (const contender of shuffle(contenders)) {
      await suite.reset(server);
      round[contender.name] = await contender.take({ workload, callers, seconds });
    }
    return round;
  }

  try {
    await Promise.all(contenders.map(({ ready }) => ready));
    for (const workload of workloads) await playRound(workload, warmUp);

    const results = new Map(workloads.map((workload) => [workload, [] as Round[]]));
    for (let round = 1; round <= rounds; round++) {
      if (process.stderr.isTTY) process.stderr.write(`Round ${round} of ${rounds}\r`);
      for (const [workload, played] of results) played.push(await playRound(workload, seconds));
    }
    const summary = summarize(results, suite.baseline);
    if (suite.baseline === 'bare') charted.set(suiteName, summary);
    return report(summary, suite.baseline);
  } finally {
    await Promise.all(contenders.map((contender) => contender.stop()));
  }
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
  const load = `${rounds} rounds of ${seconds} s, ${callers} callers`;
  return { load, table: () => compare(suite, server) };
}

async function main(): Promise<void> {
  for (const suite of flags.suite) {
    const limit = { [MEMORY]: tenants + 20, [TENANTS]: SERVER_CONNECTIONS }[suite];
    const server = await startServer(limit ? { settings: { max_connections: limit } } : {});
    const [postgres] = await server.query<{ server_version: string }>('SHOW server_version');
    const { load, table } = planOf(suite, server);
    console.log(`\n${suite}: ${load}.`);
    console.log(
      `Node ${process.versions.node}, PostgreSQL ${postgres?.server_version}, ` +
        `${availableParallelism()} cores of ${cpus()[0]?.model}.\n`,
    );
    console.log(await table());
    await server.destroy();
  }
  if (flags.chart) writeFileSync(flags.chart, chart(charted));
}

void main();
