import { afterEach, beforeEach, describe, expect, it } from '@jest/globals';
import { Client } from 'pg';
import { useDatabases } from '../support/databases';
import { until } from '../support/until';
import { tableMigration, useApps, type App } from './app';

const SHARDS = ['shard_1', 'shard_2', 'shard_3'];
const databases = useDatabases(SHARDS);
const newApp = useApps();

const GATE = 'SELECT pg_advisory_xact_lock(42)';
const KINDS = {
  typeorm: {
    records: 'SELECT name FROM migrations',
    files: {
      'db/migrate/1-a.ts': tableMigration('a', 1),
      'db/migrate/2-b.ts': tableMigration('b', 2, 'INSERT INTO a VALUES (1)', GATE),
      'db/migrate/3-c.ts': tableMigration('c', 3),
    },
  },
  prisma: {
    records: 'SELECT migration_name FROM _prisma_migrations WHERE finished_at IS NOT NULL',
    files: {
      'prisma/migrations/1_a/migration.sql': 'CREATE TABLE a (id int);',
      'prisma/migrations/2_b/migration.sql': `INSERT INTO a VALUES (1); ${GATE}; CREATE TABLE b (id int);`,
      'prisma/migrations/3_c/migration.sql': 'CREATE TABLE c (id int);',
    },
  },
};

function appOf(kind: keyof typeof KINDS, more: object = {}): App {
  const development = {
    ...Object.fromEntries(SHARDS.map((name) => [name, databases.settings(name)])),
    ...more,
  };
  return newApp({ 'config/database.yml': { development }, ...KINDS[kind].files });
}

/** Each shard's tables of one letter, as one word. */
function tables(): Promise<unknown[]> {
  const sql = `SELECT coalesce(string_agg(tablename, '' ORDER BY tablename), '') AS all FROM pg_tables WHERE tablename LIKE '_'`;
  return Promise.all(SHARDS.map(async (name) => (await databases.query(name, sql))[0]?.all));
}

async function isRunning(like: string): Promise<boolean> {
  const sql = `SELECT FROM pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid() AND application_name || query LIKE $1`;
  return (await databases.query('shard_2', sql, [like])).length > 0;
}

beforeEach(() =>
  Promise.all(
    SHARDS.map((name) => databases.query(name, 'DROP SCHEMA public CASCADE; CREATE SCHEMA public')),
  ),
);

it('goes up and down by suffix, pattern, version and step', async () => {
  const app = appOf('typeorm');

  expect(await app.ok('db:migrate', '--dry-run')).toContain(
    'would apply Add_a1700000000001, Add_b',
  );
  await app.ok('db:migrate:shard_1', '--to', '1700000000002');
  await app.ok('db:migrate:up', '1700000000001', '--database', 'shard_[12]');
  expect(await tables()).toEqual(['ab', 'a', '']);

  await app.ok('db:migrate', '--canary', '--transaction', 'all', '--concurrency', '1');
  await app.ok('db:rollback:shard_1', '--step', '2');
  await app.ok('db:migrate:down:shard_2', '--version', '1700000000003');
  await app.ok('db:migrate:redo:shard_3', '1700000000002');
  expect(await tables()).toEqual(['a', 'ab', 'abc']);
  expect(await databases.ids('shard_3', 'a')).toEqual([1, 1]);
  expect(await app.ok('db:version')).toContain('shard_2: 1700000000002');
  expect((await app.run('db:abort_if_pending_migrations')).code).toBe(1);
});

it('names each failure, goes on with the rest, and finishes on a second run', async () => {
  const gone = { ...databases.settings('shard_1'), database: 'never_created' };
  await databases.query('shard_2', 'CREATE TABLE c (id int)');

  const { code, stdout } = await appOf('typeorm', { gone }).run('db:migrate');

  expect(code).toBe(1);
  expect(stdout).toMatch(
    /✗ shard_2: .*"c" already exists[^]*✗ gone: .*does not exist[^]*2 of 4 databases failed/,
  );
  await databases.query('shard_2', 'DROP TABLE c');
  const app = appOf('typeorm');
  expect(await app.ok('db:migrate:status')).toContain(
    '! shard_2: at 1700000000002, 1 pending (differs)',
  );
  await app.ok('db:migrate');
  expect(await tables()).toEqual(['abc', 'abc', 'abc']);
});

describe.each(['typeorm', 'prisma'] as const)('with a %s migration held part-way', (kind) => {
  let gate: Client;

  beforeEach(async () => {
    const { username: user, ...rest } = databases.settings('shard_2');
    gate = new Client({ ...rest, user });
    await gate.connect();
    await gate.query('SELECT pg_advisory_lock(42)');
  });
  afterEach(() => gate.end());

  async function expectEachAppliedOnce(): Promise<void> {
    expect(await tables()).toEqual(['abc', 'abc', 'abc']);
    for (const name of SHARDS) {
      expect(await databases.ids(name, 'a')).toEqual([1]);
      expect(await databases.query(name, KINDS[kind].records)).toHaveLength(3);
    }
  }

  it('applies each migration once when two deploys run together', async () => {
    const app = appOf(kind);
    const first = app.run('db:migrate', '--lock-timeout', '0');
    await until(() => isRunning(`%${GATE}%`));
    app.env.PGAPPNAME = 'second';
    const second = app.run('db:migrate');
    await until(() => isRunning('second%pg_try_advisory_lock%'));
    await gate.query('SELECT pg_advisory_unlock(42)');

    expect(await Promise.all([first, second])).toMatchObject([{ code: 0 }, { code: 0 }]);
    await expectEachAppliedOnce();
  });

  it('finishes on a second run after kill -9', async () => {
    const app = appOf(kind);
    const { child, ended } = app.start('db:migrate', '--lock-timeout', '0', '--concurrency', '1');
    await until(() => isRunning(`%${GATE}%`));
    child.kill('SIGKILL');
    await ended;
    await gate.query('SELECT pg_advisory_unlock(42)');
    expect(await tables()).toEqual(['abc', 'a', '']);

    await app.ok('db:migrate');
    await expectEachAppliedOnce();
  });
});

it('names a migration outside a transaction that kill -9 cut short, until it is resolved', async () => {
  const app = appOf('typeorm').write({
    'db/migrate/4-d.js': `module.exports = class Cut1700000000004 {
      transaction = false;
      async up(runner) { await runner.query('CREATE TABLE d (id int)'); process.kill(process.pid, 'SIGKILL'); }
    }`,
  });
  expect((await app.run('db:migrate:shard_1')).code).toBeNull();

  expect(await app.json('db:migrate:shard_1')).toMatchObject({
    exit: 1,
    databases: [{ error: expect.stringContaining('Cut1700000000004 began and did not finish') }],
  });
  await app.ok('db:migrate:resolve:shard_1', 'Cut1700000000004', '--applied');
  expect(await app.ok('db:migrate:shard_1')).toContain('nothing to migrate; at 1700000000004');
});

it('dumps, resets from the dump, seeds, and finds drift', async () => {
  const app = appOf('prisma').write({ 'db/seeds.sql': 'INSERT INTO c VALUES (7)' });
  await app.ok('db:migrate');
  expect(await app.ok('db:schema:dump')).toContain('dumped to ');

  expect(await app.ok('db:reset:shard_1')).toMatch(/created; loaded the dump; .*seeded/);
  await app.ok('db:seed');
  expect(await databases.ids('shard_1', 'c')).toEqual([7, 7]);

  await databases.query('shard_3', 'ALTER TABLE c ADD extra int');
  expect((await app.run('doctor')).stdout).toMatch(/^[!✗] .*shard_3/m);
});
