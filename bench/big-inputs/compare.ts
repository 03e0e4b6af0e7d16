import { fork } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { byHash } from 'connects-to';
import { median, shuffle } from 'simple-statistics';
import type { Server } from '../../test/cluster';
import { query } from '../../test/cluster/query';
import { markdownTable } from '../markdown-table';
import type { Cost } from './probe';
import { CUSTOMERS, KEYS, SHARDS, WORKLOADS, type Addresses, type Workload } from './workloads';

const CONTENDERS = ['bare', 'routed', 'control'] as const;
const WARM_UP_ROUNDS = 3;

type Contender = (typeof CONTENDERS)[number];
type Round = Record<Contender, number>;

interface Probe {
  readonly name: Contender;
  measure(workload: Workload): Promise<Cost>;
  stop(): void;
}

/** A table of the client's CPU for one big input, routed against bare, and bare against itself. */
export async function compareBigInputs(
  server: Server,
  { rounds, only }: { rounds: number; only: readonly string[] | undefined },
): Promise<string> {
  const addresses = await prepare(server);
  const probes = await Promise.all(CONTENDERS.map((name) => startProbe(name, addresses)));

  async function rowOf(workload: Workload): Promise<string[]> {
    const played: Round[] = [];
    for (let at = -WARM_UP_ROUNDS; at < rounds; at++) {
      const round: Round = { bare: 0, routed: 0, control: 0 };
      for (const probe of shuffle(probes)) {
        await server.query('TRUNCATE notes');
        const cost = await probe.measure(workload);
        if (typeof cost === 'string')
          return [workload, `${probe.name} failed: ${cost.trim().split('\n').at(-1)}`, '', '', ''];
        round[probe.name] = cost;
      }
      if (at >= 0) played.push(round);
    }
    const ms = (name: Contender): string => median(played.map((one) => one[name])).toFixed(0);
    const ratio = (name: Contender): string =>
      median(played.map((one) => one[name] / one.bare)).toFixed(2);
    return [workload, ms('bare'), ms('routed'), ratio('routed'), ratio('control')];
  }

  try {
    const rows: string[][] = [];
    for (const workload of WORKLOADS) {
      if (only?.includes(workload) ?? true) rows.push(await rowOf(workload));
    }
    return markdownTable(['Input', 'Bare, CPU ms', 'Routed, CPU ms', 'Ratio', 'Control'], rows);
  } finally {
    for (const probe of probes) probe.stop();
  }
}

/** One database with every customer, and shards that each have their own. */
async function prepare(server: Server): Promise<Addresses> {
  const strategy = byHash({ shards: SHARDS });
  const ids = Array.from({ length: CUSTOMERS }, (_, at) => (at * KEYS) / CUSTOMERS);
  const customers = (own: number[]): string => `
    CREATE TABLE customers (id int PRIMARY KEY, name text NOT NULL);
    INSERT INTO customers SELECT n, 'Customer ' || n FROM unnest(ARRAY[${own.join()}]) n; ANALYZE`;

  await server.query(
    `CREATE UNLOGGED TABLE notes (id int, kind text, body text);${customers(ids)}`,
  );
  for (const database of SHARDS) {
    await server.query(`CREATE DATABASE ${database}`);
    const own = ids.filter((id) => strategy(id) === database);
    await query({ host: server.host, port: server.port, database }, customers(own));
  }
  return {
    whole: server.url(),
    shards: Object.fromEntries(SHARDS.map((name) => [name, server.url(name)])),
  };
}

/** Each contender has a process of its own, so that none pays for another's heap or JIT. */
async function startProbe(name: Contender, addresses: Addresses): Promise<Probe> {
  const child = fork(join(__dirname, 'probe.ts'), [name, JSON.stringify(addresses)], {
    env: { ...process.env, USE_BUILD: 'true' },
    execArgv: [...process.execArgv, '--expose-gc'],
  });
  const exited = once(child, 'exit');
  const answer = async (): Promise<unknown> => {
    const died = exited.then(() => Promise.reject(new Error(`The process of ${name} has ended.`)));
    return (await Promise.race([once(child, 'message'), died]))[0];
  };
  await answer();
  return {
    name,
    measure(workload) {
      child.send(workload);
      return answer() as Promise<Cost>;
    },
    stop: () => child.kill(),
  };
}
