import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { afterEach, beforeEach, describe, expect, it, jest } from '@jest/globals';
import { ConnectionHandler, DatabaseConfigurations } from 'connects-to';
import * as tasks from 'connects-to/tasks';
import { createDataSource } from 'connects-to/typeorm';
import { DataSource, EntitySchema } from 'typeorm';
import { abortIfPending } from '../../src/tasks/migrations/status';
import { nameOf, useTypeormApp } from './typeorm-app';

const app = useTypeormApp();
const sql = (text: string) => app.query('primary', text);
const primary = app.settings('primary');
const sourceOf = (entries: Record<string, typeof primary>) =>
  new DatabaseConfigurations({ test: entries }, { env: 'test', vars: {} });
const source = sourceOf({ primary });
const withApp = (options: object, root = app.root) => ({
  root,
  dataSource: new DataSource({ type: 'postgres', ...options }),
});

function add(folder: string, n: number, up = `await q.query('CREATE TABLE t${n} ()')`, down = '') {
  app.write(
    `${folder}/${n}.js`,
    `exports.M = class ${nameOf(n)} { async up(q) { ${up} } async down(q) { ${down} } };`,
  );
}

async function applied(task: ReturnType<typeof tasks.migrate>): Promise<unknown[]> {
  return (await task).databases.map((one) => one.error ?? one.applied);
}

async function succeed(task: Promise<tasks.TaskReport>): Promise<void> {
  expect((await task).databases.map(({ error }) => error)).toEqual([undefined]);
}

beforeEach(async () => {
  jest.spyOn(process, 'emitWarning').mockImplementation(() => {});
  await sql('DROP SCHEMA IF EXISTS shop, staging, meta CASCADE');
});
afterEach(() => void jest.restoreAllMocks());

describe('an entry that holds no entity', () => {
  function setUp(pattern: string) {
    const handler = new ConnectionHandler(sourceOf({ primary, legacy: app.settings('shard_1') }));
    const columns = { id: { type: 'int', primary: true } } as const;
    const entities = [new EntitySchema({ name: 'price', columns })];
    const dataSource = createDataSource(handler, { entities, migrations: [pattern] });
    return [handler, { root: app.root, dataSource }] as const;
  }

  it("gets db/migrate, and never the DataSource's migrations", async () => {
    add('dist/migrations', 1);
    mkdirSync(join(app.root, 'db/migrate'), { recursive: true });
    const run = setUp('dist/migrations/*.js');
    expect(await applied(tasks.migrate(...run))).toEqual([[nameOf(1)], []]);

    add('db/migrate', 2);
    expect(await applied(tasks.migrate(...run))).toEqual([[nameOf(2)], [nameOf(2)]]);
    expect(await app.tables('shard_1')).toEqual(['migrations', 't2']);
  });

  it('shares the one dump, where the DataSource only repeats db/migrate', async () => {
    add('db/migrate', 1);
    const run = setUp('db/migrate/*.js');

    expect(await applied(tasks.migrate(...run))).toEqual([[nameOf(1)], [nameOf(1)]]);
    expect((await tasks.dumpSchema(...run)).databases).toHaveLength(1);
  });
});

it.each([{ schema: 'public' }, { migrationsTableName: 'public.history' }])(
  'keeps apart the histories of environments that share a database, with %j',
  async (options) => {
    const environments = {
      development: { primary },
      staging: { primary: { ...primary, schema_search_path: 'staging' } },
    };
    add('db/migrate', 1);

    for (const env of ['staging', 'development']) {
      const own = new DatabaseConfigurations(environments, { env, vars: {} });
      expect(await applied(tasks.migrate(own, withApp(options)))).toEqual([[nameOf(1)]]);
    }
    expect(await sql('TABLE public.t1 UNION TABLE staging.t1')).toEqual([]);
  },
);

it.each([
  ["await q.createSchema('shop')", "await q.dropSchema('shop')"],
  ['await q.createSchema(q.connection.options.schema)', "await q.dropSchema('shop', true, true)"],
  ["await q.query('create schema ' + 'shop')", "await q.query('DROP SCHEMA shop CASCADE')"],
])("lets a migration make the DataSource's schema with %s", async (up, down) => {
  add('db/migrate', 1, up, down);
  const options = withApp({ schema: 'shop' });

  expect(await applied(tasks.migrate(source, options))).toEqual([[nameOf(1)]]);
  expect(await applied(tasks.migrate(source, options))).toEqual([[]]);
  await succeed(tasks.rollback(source, options));
  expect(await applied(tasks.migrate(source, options))).toEqual([[nameOf(1)]]);
});

it.each(['shop (1)', 'shop [old]'])('finds migrations and entities under %s', async (folder) => {
  const root = join(app.root, folder);
  add(`${folder}/dist/migrations`, 1, "q.connection.getMetadata('plan')");
  app.write(
    `${folder}/dist/plan.entity.js`,
    `const { EntitySchema } = require(${JSON.stringify(require.resolve('typeorm'))});
     exports.Plan = new EntitySchema({ name: 'plan', columns: { id: { type: 'int', primary: true } } });`,
  );
  const patterns = {
    migrations: [`${root}/dist/migrations/*.js`],
    entities: [`${root}/dist/**/*.entity.js`],
  };

  expect(await applied(tasks.migrate(source, withApp(patterns, root)))).toEqual([[nameOf(1)]]);
});

describe('migrations that nothing names', () => {
  const unmatched = () => withApp({ migrations: ['src/migrations/*.ts'] });

  it.each([
    'dist/migrations',
    'src/modules/billing/infra/db/typeorm/migrations',
    'src/modules/build/migrations',
  ])('fail the run from %s', async (folder) => {
    add(folder, 1);

    for (const options of [{ root: app.root }, unmatched()]) {
      await expect(tasks.migrate(source, options)).rejects.toThrow(folder);
      await expect(abortIfPending(source, options)).rejects.toThrow(folder);
    }
  });

  it("fail it beside db/migrate, if the DataSource's pattern matches nothing", async () => {
    add('dist/migrations', 1);
    add('db/migrate', 2);

    await expect(tasks.migrate(source, unmatched())).rejects.toThrow('match no file');
    await succeed(tasks.migrate(source, { root: app.root }));
    expect(jest.spyOn(process, 'emitWarning')).not.toHaveBeenCalled();
  });

  it('are not found in a new app, or in its tests', async () => {
    add('src/orders/__tests__/migrations', 1);
    add('dist/test/migrations', 1);

    await succeed(tasks.migrate(source, unmatched()));
    await abortIfPending(source, unmatched());
  });
});

it.each([{}, { schema_search_path: 'shop' }])(
  'goes on from a table that is named with its schema, with %j',
  async (entry) => {
    const own = sourceOf({ primary: { ...primary, ...entry } });
    const options = withApp({ migrationsTableName: 'meta.history' });
    await sql(`CREATE SCHEMA meta; CREATE TABLE meta.history (id serial, timestamp bigint, name text);
      INSERT INTO meta.history (timestamp, name) VALUES (1000000000001, '${nameOf(1)}')`);
    add('db/migrate', 1);
    add('db/migrate', 2);

    expect(await applied(tasks.migrate(own, options))).toEqual([[nameOf(2)]]);
    await succeed(tasks.dumpSchema(own, options));
    add('db/migrate', 3);
    await succeed(tasks.migrate(own, options));
    await succeed(tasks.loadSchema(own, options));
    expect(await applied(tasks.migrate(own, options))).toEqual([[nameOf(3)]]);
    await succeed(tasks.rollback(own, options));
    expect(await sql('TABLE meta.history')).toHaveLength(2);
  },
);
