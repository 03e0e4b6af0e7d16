import { execFile } from 'node:child_process';
import { readdirSync, rmSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';
import { beforeEach, expect, it } from '@jest/globals';
import { useDatabases } from '../support/databases';
import { tableMigration, useApps, type App } from './app';

const NAMES = ['ours', 'theirs'];
const { settings, query, url } = useDatabases(NAMES);
const newApp = useApps();
const APP = ['--app', 'app.cjs'];
const ELSEWHERE = { exit: 1, databases: [{ code: 'MIGRATION_RECORDED_ELSEWHERE' }] };

beforeEach(async () => {
  for (const name of NAMES) {
    await query(
      name,
      'DROP SCHEMA IF EXISTS public, shop, other CASCADE; CREATE SCHEMA public; CREATE SCHEMA shop',
    );
  }
});

function migration(name: string, up: string, down = '', field = ''): string {
  return `const { Table } = require('typeorm');
    exports.${name} = class ${name} { ${field}\n async up(q) { ${up} } async down(q) { ${down} } };`;
}

/** Each run of it leaves a row in `shop.runs`, and undoing it takes one away. */
function counting(n: number): Record<string, string> {
  const up = `CREATE TABLE IF NOT EXISTS shop.runs (id int); INSERT INTO shop.runs VALUES (${n})`;
  const down = `DELETE FROM shop.runs WHERE id = ${n}`;
  return {
    [`db/migrate/${n}.js`]: migration(
      `M170000000000${n}`,
      `await q.query('${up}')`,
      `await q.query('${down}')`,
    ),
  };
}

async function runs(): Promise<unknown[]> {
  return (await query('ours', 'SELECT id FROM shop.runs ORDER BY 1')).map(({ id }) => id);
}

/** `options` is the text of the DataSource's options. */
function appWith(options: string, files: Record<string, string>, entry: object = {}): App {
  return newApp({
    'config/database.yml': { development: { primary: { ...settings('ours'), ...entry } } },
    'options.cjs': `const orm = require('typeorm'); module.exports = ${options};`,
    'app.cjs': `const { ConnectionHandler, loadConfigurations } = require('connects-to');
      const handler = new ConnectionHandler(loadConfigurations());
      module.exports = { handler, dataSource: require('connects-to/typeorm').createDataSource(handler, require('./options.cjs')) };`,
    'bare.cjs': `module.exports = { default: new (require('typeorm').DataSource)({
      type: 'postgres', url: process.env.BARE_URL, migrations: ['db/migrate/*.js'], ...require('./options.cjs') }) };`,
    ...files,
  });
}

async function typeorm(app: App, database: string, command = 'migration:run'): Promise<void> {
  const cli = join(dirname(require.resolve('typeorm')), 'cli.js');
  await promisify(execFile)(process.execPath, [cli, command, '-d', 'bare.cjs'], {
    cwd: app.folder,
    env: { ...app.env, BARE_URL: url(database) },
  });
}

async function contentsOf(name: string): Promise<unknown[]> {
  const statements = [
    `SELECT table_schema, table_name, column_name, udt_name, column_default FROM information_schema.columns
      WHERE table_schema IN ('public', 'shop') ORDER BY 1, 2, 3`,
    "SELECT conname FROM pg_constraint WHERE connamespace = 'shop'::regnamespace ORDER BY 1",
    'SELECT extname FROM pg_extension ORDER BY 1',
    'SELECT * FROM shop.history ORDER BY id',
    'SELECT display_name FROM shop.app_plan',
    'SELECT type, schema, name FROM shop.meta',
  ];
  return await Promise.all(statements.map((sql) => query(name, sql)));
}

it("migrates, undoes, dumps and loads as TypeORM's own command does", async () => {
  const app = appWith(
    `{ schema: 'shop', migrationsTableName: 'history', metadataTableName: 'meta', uuidExtension: 'pgcrypto',
       entityPrefix: 'app_', entities: [__dirname + '/src/*.entity.js'], migrations: ['src/changes/*.js'],
       namingStrategy: new (class extends orm.DefaultNamingStrategy {
         columnName(name) { return name.replace(/[A-Z]/g, '_$&').toLowerCase(); }
         primaryKeyName(table) { return (table.name ?? table).replace('shop.', '') + '_pk'; } })() }`,
    {
      'src/plan.entity.js': `const { EntitySchema } = require('typeorm');
        exports.Plan = new EntitySchema({ name: 'plan', columns: { id: { type: 'uuid', primary: true, generated: 'uuid' }, displayName: { type: 'text' } } });
        exports.Names = new EntitySchema({ name: 'names', type: 'view', expression: 'SELECT 1 AS one', columns: { one: { type: 'int' } } });`,
      // Their names sort the other way round.
      'src/changes/1.js': migration(
        'Tables1700000000000',
        `await q.createTable(new Table({ name: 'app_plan', columns: [{ name: 'id', type: 'uuid', isPrimary: true, isGenerated: true, generationStrategy: 'uuid' }, { name: 'display_name', type: 'text' }] }));
         await q.createView(new (require('typeorm').View)({ name: 'app_names', expression: 'SELECT 1 AS one' }), true);`,
      ),
      'src/changes/2.js': migration(
        'Plans1700000000000',
        `await q.manager.insert('plan', { displayName: 'Free' })`,
        `await q.manager.clear('plan')`,
      ),
    },
  );

  await typeorm(app, 'theirs');
  await app.ok('db:migrate', ...APP);
  expect(await contentsOf('ours')).toEqual(await contentsOf('theirs'));

  await typeorm(app, 'theirs', 'migration:revert');
  await app.ok('db:rollback', ...APP);
  expect(await contentsOf('ours')).toEqual(await contentsOf('theirs'));

  await app.ok('db:schema:dump', ...APP);
  expect(app.read('db/structure.sql')).not.toContain('history');
  await app.ok('db:schema:load', ...APP);
  expect(await contentsOf('ours')).toEqual(await contentsOf('theirs'));
});

it("goes on from TypeORM's history with --app, and refuses without", async () => {
  const app = appWith("{ migrationsTableName: 'history' }", counting(1));
  await typeorm(app, 'ours');
  app.write(counting(2));

  expect(await app.json('db:prepare')).toMatchObject(ELSEWHERE);
  await app.ok('db:prepare', ...APP);

  expect(await runs()).toEqual([1, 2]);
});

it("keeps each schema's history apart, whatever the DataSource's schema", async () => {
  const app = appWith("{ schema: 'public' }", { 'db/migrate/a.ts': tableMigration('a', 1) });
  const inSchema = (schema: string) => ({
    ...settings('ours'),
    schema_search_path: `${schema},public`,
  });
  const development = { primary: settings('ours'), a: inSchema('shop'), b: inSchema('other') };
  app.write({ 'config/database.yml': { development } });

  await app.ok('db:migrate', '--concurrency', '1', ...APP);

  expect(await query('ours', "SELECT FROM pg_tables WHERE tablename = 'a'")).toHaveLength(3);
});

it("refuses a Prisma migration that another schema's table records", async () => {
  const files = { 'prisma/migrations/1_a/migration.sql': 'CREATE TABLE a (id int);' };
  await appWith('{}', files, { schema: 'shop' }).ok('db:migrate');

  expect(await appWith('{}', files).json('db:migrate')).toMatchObject(ELSEWHERE);
});

it("takes the DataSource's transaction mode, unless the entry states one", async () => {
  const options = "{ migrationsTransactionMode: 'all' }";
  const files = { ...counting(1), 'db/migrate/2.js': migration('M1700000000002', 'throw 1') };

  expect((await appWith(options, files).json('db:migrate', ...APP)).databases).toMatchObject([
    { ok: false, applied: [] },
  ]);
  expect(
    await appWith(options, files, { migrations_transaction: 'each' }).json('db:migrate', ...APP),
  ).toMatchObject({
    warnings: [{ code: 'CONNECTS_TO_SETTING_OVERRIDDEN' }],
    databases: [{ ok: false, applied: ['M1700000000001'] }],
  });
});

it('finds classes, entities and migrations through patterns of TypeScript files', async () => {
  const app = appWith("{ entities: ['src/*.entity.ts'], migrations: ['src/changes/*.ts'] }", {
    'src/item.entity.ts': `import { ConnectsTo } from 'connects-to';
      import { Entity, PrimaryColumn } from 'typeorm';
      @ConnectsTo({ shards: { one: { writing: 'shard' } } }) export abstract class ShardRecord {}
      @Entity() export class Item extends ShardRecord { @PrimaryColumn() id!: number }`,
    'src/changes/a.ts': tableMigration('a', 1),
    'shard.js': 'module.exports = ({ shard }) => shard',
  });
  const development = { legacy: settings('theirs'), shard: settings('ours') };
  app.write({ 'config/database.yml': { development } });

  expect((await app.json('run', 'shard.js', '-d', 'shard', ...APP)).databases).toMatchObject([
    { value: 'one' },
  ]);
  expect((await app.json('db:migrate', ...APP)).databases).toMatchObject([
    { name: 'legacy', applied: [] },
    { name: 'shard', applied: ['Add_a1700000000001'] },
  ]);
  expect(await app.ok('generate', 'migration', 'Items', '-d', 'shard', ...APP)).toContain(
    'src/changes/',
  );
  await app.ok('db:migrate', ...APP);
  expect(await query('ours', 'TABLE item')).toEqual([]);
});

it("reports the DataSource's migrations that the entries' paths lack", async () => {
  const app = appWith("{ migrations: [require('./db/migrate/2.js').M1700000000002] }", {
    ...counting(1),
    ...counting(2),
  });
  await app.ok('db:migrate', '--to', '1700000000001', ...APP);
  const primary = { ...settings('ours'), migrations_paths: 'db/migrate/1.js' };
  app.write({ 'config/database.yml': { development: { primary } } });

  expect((await app.run('db:migrate', ...APP)).stderr).toContain(
    "the DataSource's migrations M1700000000002",
  );
  rmSync(join(app.folder, 'config'), { recursive: true });
  app.env.DATABASE_URL = url('ours');
  await app.ok('db:migrate', ...APP);
  expect(await runs()).toEqual([1, 2]);
});

it('warns where a generated migration would reach an entry that holds no entity', async () => {
  const app = appWith(
    `{ migrations: ['dist/migrations/*.js'],
       entities: [new orm.EntitySchema({ name: 'plan', columns: { id: { type: 'int', primary: true } } })] }`,
    {},
  );
  const development = { primary: settings('ours'), legacy: settings('theirs') };
  app.write({ 'config/database.yml': { development } });

  expect(await app.run('generate', 'migration', 'Plans', '--empty', ...APP)).toMatchObject({
    code: 0,
    stderr: expect.stringContaining('lives in legacy, and a migration in db/migrate runs there'),
  });
});

it("generates into the DataSource's folder, where the project's path has parentheses", async () => {
  const app = newApp(
    {
      'options.cjs': "module.exports = { migrations: [__dirname + '/src/changes/*.js'] };",
      'app.cjs': appWith('{}', {}).read('app.cjs'),
    },
    'shop (1) ',
  );
  app.env.DATABASE_URL = url('ours');

  await app.ok('generate', 'migration', 'Plans', '--empty', ...APP);

  expect(readdirSync(join(app.folder, 'src/changes'))).toHaveLength(1);
});
