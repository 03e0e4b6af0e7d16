import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { median, shuffle } from 'simple-statistics';
import { bin } from '../../package.json';
import type { Server } from '../../test/cluster';
import { markdownTable } from '../markdown-table';
import { FOLDER, STATEMENTS, writeApp } from './app';

export interface MigrationLoad {
  shards: number;
  /** How many of them TypeORM's own command is timed on. */
  sample: number;
  runs: number;
}

interface Contender {
  name: string;
  shards: string[];
  migrate(): Promise<unknown>;
  /** For all the shards, one entry for each run. */
  seconds: number[];
}

const OURS = join(__dirname, '../..', bin['connects-to']);
const THEIRS = join(__dirname, '../../node_modules/typeorm/cli.js');

/** A Markdown table of the time that each way takes to migrate every shard, from its start to its exit. */
export async function compareMigrations(server: Server, load: MigrationLoad): Promise<string> {
  const all = Array.from({ length: load.shards }, (_, i) => `shard_${i + 1}`);
  const sample = all.slice(0, load.sample);
  writeApp(Object.fromEntries(all.map((name) => [name, server.url(name)])));

  async function commandForEach(): Promise<void> {
    for (const name of sample) {
      await node([THEIRS, 'migration:run', '-d', 'data-source.js'], {
        SHARD_URL: server.url(name),
      });
    }
  }
  const ours: Contender = {
    name: '`connects-to db:migrate`',
    shards: all,
    migrate: () => node([OURS, 'db:migrate', '--env', 'development']),
    seconds: [],
  };
  const contenders: Contender[] = [
    ours,
    {
      name: 'loop over `runMigrations()`',
      shards: all,
      migrate: () => node(['loop.js']),
      seconds: [],
    },
    {
      name: 'loop over `typeorm migration:run`',
      shards: sample,
      migrate: commandForEach,
      seconds: [],
    },
  ];

  for (let run = 0; run < load.runs; run++) {
    for (const contender of shuffle(contenders)) {
      await recreate(server, contender.shards);
      const start = performance.now();
      await contender.migrate();
      const seconds = (performance.now() - start) / 1000;
      contender.seconds.push((seconds * all.length) / contender.shards.length);
      await checkMigrated(server, contender);
    }
  }

  const rows = contenders.map(({ name, shards, seconds }) => [
    name,
    shards.length === all.length ? 'all' : `${shards.length}, scaled to ${all.length}`,
    `${median(seconds).toFixed(1)} (${Math.min(...seconds).toFixed(1)}–${Math.max(...seconds).toFixed(1)})`,
    seconds === ours.seconds ? '' : `${(median(seconds) / median(ours.seconds)).toFixed(1)}×`,
  ]);
  return markdownTable(['Contender', 'Shards timed', 'Seconds', 'Against connects-to'], rows);
}

function node(args: string[], env: NodeJS.ProcessEnv = {}): Promise<unknown> {
  // SHARD_1_DATABASE_URL and its kin would replace the benchmark's own databases.
  const inherited = Object.entries(process.env).filter(([name]) => !/^PG|DATABASE_URL$/.test(name));
  const options = { cwd: FOLDER, env: { ...Object.fromEntries(inherited), ...env } };
  return promisify(execFile)(process.execPath, args, options);
}

async function recreate(server: Server, shards: string[]): Promise<void> {
  for (const name of shards) await server.query(`DROP DATABASE IF EXISTS ${name}`);
  for (const name of shards) await server.query(`CREATE DATABASE ${name}`);
  // A database's first connection builds its catalogue cache, which no real deploy pays for.
  for (const name of shards) await server.query('SELECT', undefined, name);
  await server.query('CHECKPOINT');
}

async function checkMigrated(server: Server, { name, shards }: Contender): Promise<void> {
  for (const shard of shards) {
    const records = await server.query(
      'SELECT name, (SELECT count(*) FROM items) FROM migrations',
      undefined,
      shard,
    );
    if (records.length !== STATEMENTS.length) throw new Error(`${name} left ${shard} behind.`);
  }
}
