import { beforeEach, describe, expect, it } from '@jest/globals';
import { ConfigurationError } from 'connects-to';
import {
  checkPendingMigrations,
  dumpSchema,
  loadSchema,
  migrate,
  migrateDown,
  migrateUp,
  migrationStatus,
  redo,
  resolveMigration,
  rollback,
} from 'connects-to/tasks';
import { Client } from 'pg';
import { DataSource, type QueryRunner } from 'typeorm';
import { freePort } from '../cluster';
import { until } from '../support/until';
import { nameOf, SHARDS, useTypeormApp, versionOf } from './typeorm-app';

const app = useTypeormApp();
const at = <T extends object>(options?: T) => ({ root: app.root, ...(options as T) });
const onShards = <T extends object>(options?: T) => at({ database: 'shard_*', ...(options as T) });
const onFirst = <T extends object>(options?: T) => at({ database: 'shard_1', ...(options as T) });
const statesOf = async (database: string) =>
  (await migrationStatus(app.configurations(), at({ database }))).databases[0]?.migrations?.map(
    ({ state }) => state,
  );
const CONCURRENT = [
  'CREATE INDEX CONCURRENTLY by_id ON a (id)',
  'DROP INDEX CONCURRENTLY by_id',
  'transaction = false;',
] as const;

beforeEach(() => {
  app.add(1, 'CREATE TABLE a (id int)', 'DROP TABLE a');
  app.add(2, 'CREATE TABLE b (id uuid DEFAULT uuid_generate_v4())', 'DROP TABLE b');
});

describe("TypeORM's table of views and generated columns", () => {
  const RECORD = `INSERT INTO "public"."typeorm_metadata"("database", "schema", "table", "type", "name", "value") VALUES (DEFAULT, 'public', DEFAULT, 'VIEW', 'v', 'SELECT 1')`;

  it.each([
    ['is made for a generated migration that assumes it', []],
    [
      'is left to a migration that makes it',
      [
        'CREATE TABLE "typeorm_metadata" (type text, database text, schema text, "table" text, name text, value text)',
      ],
    ],
  ])('%s', async (_, before) => {
    app.add(3, [...before, 'CREATE VIEW v AS SELECT 1', RECORD]);

    expect(await migrate(app.configurations(), onFirst())).toMatchObject({ ok: true });
    expect(await app.query('shard_1', 'SELECT name FROM typeorm_metadata')).toEqual([
      { name: 'v' },
    ]);
  });

  it("keeps its rows through a dump, under the loaded database's own name", async () => {
    const value = "'a\\b;'";
    app.add(
      3,
      `INSERT INTO typeorm_metadata (type, database, value) VALUES ('GENERATED_COLUMN', current_database(), $$${value}$$)`,
    );
    await migrate(app.configurations(), onFirst());

    expect(await dumpSchema(app.configurations(), onFirst())).toMatchObject({ ok: true });
    expect(await loadSchema(app.configurations(), at({ database: 'shard_2' }))).toMatchObject({
      ok: true,
    });

    expect(
      await app.query(
        'shard_2',
        'SELECT database = current_database() AS own, value FROM typeorm_metadata',
      ),
    ).toEqual([{ own: true, value }]);
  });
});

it('loads materialized views readable, but for one that needs rows', async () => {
  app.add(3, [
    'CREATE MATERIALIZED VIEW "A count" AS SELECT count(*)::int AS id FROM a',
    'CREATE MATERIALIZED VIEW "A ratio" AS SELECT 1 / id FROM "A count" WITH NO DATA',
  ]);
  await migrate(app.configurations(), onFirst());
  await dumpSchema(app.configurations(), onFirst());

  expect(await loadSchema(app.configurations(), at({ database: 'shard_2' }))).toMatchObject({
    ok: true,
  });
  expect(await app.query('shard_2', 'TABLE "A count"')).toEqual([{ id: 0 }]);
});

it('gives each group its own migrations, in TypeScript too, and skips replicas', async () => {
  app.write(
    'db/migrate/users.ts',
    `import type { QueryRunner } from 'typeorm';
     export class Users1700000000000 {
       async up(runner: QueryRunner): Promise<void> {
         await runner.query('CREATE TABLE users (id int); CREATE FUNCTION f() RETURNS int LANGUAGE plpgsql AS $$ BEGIN RETURN 1; END $$');
       }
     }`,
  );

  const report = await migrate(app.configurations(), at());

  expect(report).toMatchObject({
    ok: true,
    databases: [
      { name: 'primary', applied: ['Users1700000000000'], version: '1700000000000' },
      ...SHARDS.map((name) => ({ name, applied: [nameOf(1), nameOf(2)], version: versionOf(2) })),
    ],
  });
  expect([await app.tables('primary'), await app.tables('shard_2')]).toEqual([
    ['migrations', 'users'],
    ['a', 'b', 'migrations'],
  ]);
  expect(
    (await migrate(app.configurations(), at())).databases.map(({ applied }) => applied),
  ).toEqual([[], [], []]);
});

it("follows TypeORM's own run, and is followed by it", async () => {
  const classOf = (n: number, table: string) =>
    Object.defineProperty(
      class {
        up = (runner: QueryRunner) => runner.query(`CREATE TABLE ${table} (id int)`);
        down = async () => {};
      },
      'name',
      { value: nameOf(n) },
    );
  const bare = async (migrations: Function[]) => {
    const source = await new DataSource({
      type: 'postgres',
      url: app.url('shard_1'),
      migrations,
      migrationsTableName: 'History',
    }).initialize();
    return (await source.runMigrations().finally(() => source.destroy())).map(({ name }) => name);
  };
  await bare([classOf(1, 'a')]);

  const report = await migrate(app.configurations({ migrations_table: 'History' }), onFirst());

  expect(report.databases[0]?.applied).toEqual([nameOf(2)]);
  expect(await bare([classOf(1, 'a'), classOf(2, 'b'), classOf(3, 'c')])).toEqual([nameOf(3)]);
});

it('changes nothing for a status, a check or a dry run', async () => {
  expect(await statesOf('shard_1')).toEqual(['pending', 'pending']);
  await expect(checkPendingMigrations(app.configurations(), at())).rejects.toThrow(
    'pending on shard_1, shard_2',
  );
  expect(
    (await migrate(app.configurations(), onFirst({ dryRun: true }))).databases[0]?.applied,
  ).toHaveLength(2);

  expect(await app.tables('shard_1')).toEqual([]);
});

it('goes to a version, up and down, one by one, and again', async () => {
  const configurations = app.configurations();
  await migrate(configurations, at({ to: versionOf(1) }));
  expect(await statesOf('shard_2')).toEqual(['applied', 'pending']);
  await migrateUp(configurations, at({ version: nameOf(2) }));
  await migrateDown(configurations, onFirst({ version: versionOf(1) }));
  expect([await statesOf('shard_1'), await app.tables('shard_1')]).toEqual([
    ['pending', 'applied'],
    ['b', 'migrations'],
  ]);

  expect(
    (await redo(configurations, at({ database: 'shard_2', step: 2 }))).databases,
  ).toMatchObject([{ reverted: [nameOf(2), nameOf(1)], applied: [nameOf(1), nameOf(2)] }]);
  await rollback(configurations, onShards());
  expect([await statesOf('shard_1'), await statesOf('shard_2')]).toEqual([
    ['pending', 'pending'],
    ['applied', 'pending'],
  ]);
  await migrate(configurations, onShards({ to: 0 }));
  expect(await app.tables('shard_2')).toEqual(['migrations']);
});

it('undoes nothing in production without force', async () => {
  const production = app.configurations({}, {}, 'production');
  await migrate(production, at());

  await expect(rollback(production, onFirst())).rejects.toThrow('--force');
  await expect(migrate(production, onFirst({ to: 0 }))).rejects.toThrow('--force');
  expect((await migrate(production, onFirst({ to: versionOf(1) }))).ok).toBe(false);
  expect(await statesOf('shard_1')).toEqual(['applied', 'applied']);
});

it('undoes nothing on several databases unless they are named', async () => {
  await migrate(app.configurations(), at());

  await expect(rollback(app.configurations(), at())).rejects.toThrow('--database');
  expect((await migrate(app.configurations(), at({ to: versionOf(1) }))).ok).toBe(false);
  expect(await statesOf('shard_1')).toEqual(['applied', 'applied']);
});

it.each([
  [{ migrations_paths: 'db/shrads' }, {}, 'matches no migration'],
  [{ migrations_paths: 'db/shards/*.ts' }, {}, 'matches no migration'],
  [{}, { database: 'replica' }, 'takes no tasks'],
  [{}, { database: 'nope*' }, 'matches no database'],
  [{}, { to: 7 }, 'No migration has'],
  [{}, { concurrency: 0 }, 'whole number'],
])('does not start with %j and %j', async (settings, options, message) => {
  const started = migrate(app.configurations(settings), at(options));

  await expect(started).rejects.toThrow(ConfigurationError);
  await expect(started).rejects.toThrow(message);
});

describe('when a shard fails', () => {
  beforeEach(() => app.query('shard_1', 'CREATE TABLE b (id int)'));

  it('names it, does the others, and finishes on a second run', async () => {
    const down = { host: '127.0.0.1', port: await freePort(), migrations_paths: 'db/shards' };

    expect(
      (await migrate(app.configurations({}, { shard_3: down }), onShards())).databases,
    ).toMatchObject([
      { ok: false, code: '42P07', applied: [nameOf(1)], error: expect.stringContaining(nameOf(2)) },
      { ok: true },
      { ok: false, code: 'DATABASE_UNAVAILABLE' },
    ]);
    await app.query('shard_1', 'DROP TABLE b');
    expect((await migrate(app.configurations(), onShards())).databases).toMatchObject([
      { ok: true, applied: [nameOf(2)] },
      { applied: [] },
    ]);
  });

  it('stops after a canary', async () => {
    const report = await migrate(app.configurations(), onShards({ canary: true }));

    expect([report.databases.map(({ code }) => code), await app.tables('shard_2')]).toEqual([
      ['42P07', 'SKIPPED'],
      [],
    ]);
  });

  it('keeps none of its migrations in the mode all', async () => {
    const report = await migrate(app.configurations(), onFirst({ transaction: 'all' as const }));

    expect([report.databases[0]?.applied, await statesOf('shard_1')]).toEqual([
      [],
      ['pending', 'pending'],
    ]);
  });
});

it('leaves no invalid index when a concurrent build fails, and takes none for the index', async () => {
  const unique = 'CREATE UNIQUE INDEX CONCURRENTLY IF NOT EXISTS by_id ON a (id)';
  const validity = () =>
    app.query('shard_1', "SELECT indisvalid FROM pg_index WHERE indrelid = 'a'::regclass");
  app.add(3, 'INSERT INTO a VALUES (1), (1)');
  app.add(4, unique, 'SELECT 1', 'transaction = false;');

  expect((await migrate(app.configurations(), onFirst())).databases).toMatchObject([
    { code: '23505' },
  ]);
  expect(await validity()).toEqual([]);

  await expect(app.query('shard_1', unique)).rejects.toThrow('could not create');
  await app.query('shard_1', 'DELETE FROM a');
  await resolveMigration(
    app.configurations(),
    onFirst({ version: versionOf(4), as: 'rolled-back' as const }),
  );

  expect(await migrate(app.configurations(), onFirst())).toMatchObject({ ok: true });
  expect(await validity()).toEqual([{ indisvalid: true }]);
});

it('applies each migration once under two deploys, with a concurrent index', async () => {
  app.add(3, ...CONCURRENT);

  const reports = await Promise.all([1, 2, 3].map(() => migrate(app.configurations(), onShards())));

  expect(reports.map(({ ok }) => ok)).toEqual([true, true, true]);
  expect(
    reports.flatMap(({ databases }) => databases.flatMap(({ applied }) => applied)),
  ).toHaveLength(6);
  expect(
    await app.query(
      'shard_1',
      "SELECT indisvalid FROM pg_index WHERE indexrelid = 'by_id'::regclass",
    ),
  ).toEqual([{ indisvalid: true }]);
  expect((await rollback(app.configurations(), onShards())).ok).toBe(true);
  expect(await app.tables('shard_1')).toEqual(['a', 'b', 'migrations']);
});

it.each([
  ['lifts the statement_timeout of variables', { variables: { Statement_Timeout: '30s' } }, '0'],
  ['keeps the statement_timeout of options', { options: '-c statement_timeout=1h' }, '1h'],
])('%s', async (_, settings, timeout) => {
  const seen = "SELECT current_setting('statement_timeout') AS timeout";
  app.add(3, `CREATE TABLE seen AS ${seen}`);
  app.add(4, `INSERT INTO seen ${seen}`, '', 'transaction = false;');

  await migrate(app.configurations(settings), onFirst());

  expect(await app.query('shard_1', 'TABLE seen')).toEqual([{ timeout }, { timeout }]);
});

it.each(['', 'transaction = false;'])(
  'lets traffic pass while it waits for a lock, and tries again (%s)',
  async (field) => {
    await migrate(app.configurations(), onFirst());
    app.add(3, 'ALTER TABLE a ADD b int', '', field);
    const reader = new Client(app.url('shard_1'));
    await reader.connect();
    await reader.query('BEGIN; SELECT FROM a');

    const gaveUp = await migrate(app.configurations(), onFirst({ lockTimeout: 0.05, retries: 1 }));
    expect([gaveUp.databases[0]?.code, await statesOf('shard_1')]).toEqual([
      '55P03',
      ['applied', 'applied', 'pending'],
    ]);

    const patient = migrate(app.configurations(), onFirst({ lockTimeout: 0.2, retries: 20 }));
    await until(
      async () =>
        (
          await app.query(
            'shard_1',
            "SELECT FROM pg_locks WHERE NOT granted AND relation = 'a'::regclass",
          )
        ).length,
    );
    await app.query('shard_1', 'SELECT FROM a');
    await reader.end();
    expect((await patient).databases).toMatchObject([{ ok: true, applied: [nameOf(3)] }]);
  },
);

it.each([
  ['applied', 'applied'],
  ['rolled-back', 'pending'],
] as const)(
  'names a migration that broke off outside a transaction, until it is resolved as %s',
  async (as, state) => {
    app.add(
      3,
      ['CREATE TABLE half (id int)', 'SELECT pg_terminate_backend(pg_backend_pid())'],
      '',
      'transaction = false;',
    );
    await migrate(app.configurations(), onFirst());

    expect((await migrate(app.configurations(), onFirst())).databases).toMatchObject([
      {
        code: 'MIGRATION_UNFINISHED',
        error: expect.stringContaining(`db:migrate:resolve ${nameOf(3)}`),
      },
    ]);
    await resolveMigration(app.configurations(), onFirst({ version: versionOf(3), as }));
    expect([await statesOf('shard_1'), await app.tables('shard_1')]).toEqual([
      ['applied', 'applied', state],
      ['a', 'b', 'half', 'migrations'],
    ]);
  },
);

it('keeps shards apart that are schemas of one database', async () => {
  const inSchema = (schema: string) => ({
    ...app.settings('primary'),
    migrations_paths: 'db/shards',
    schema_search_path: `${schema}, public`,
  });

  const report = await migrate(
    app.configurations({}, { x: inSchema('x'), y: inSchema('"Y"') }),
    at({ database: ['x', 'y'] }),
  );

  expect(report.ok).toBe(true);
  expect([
    await app.ids('primary', 'x.migrations'),
    await app.ids('primary', 'Y.b'),
    await app.tables('primary'),
  ]).toEqual([[1, 2], [], []]);
});
