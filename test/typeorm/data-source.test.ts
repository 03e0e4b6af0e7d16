import { describe, expect, it } from '@jest/globals';
import {
  ConfigurationError,
  connectedTo,
  ConnectsTo,
  DatabaseUnavailableError,
  ReadOnlyError,
  ShardSwapProhibitedError,
  UnsupportedQueryError,
  whilePreventingWrites,
} from 'connects-to';
import { createDataSource, type RoutedDataSourceOptions } from 'connects-to/typeorm';
import { DataSource, EntitySchema, QueryBuilder, type QueryRunner } from 'typeorm';
import { freePort } from '../cluster';
import { PLACE } from '../support/shop';
import { Author, GlobalRecord, Note, Post, Setting, TenantRecord, useBlog } from './blog';

const blog = useBlog();
const { dataSource, handler } = blog;

const schemaNamed = (name: string) =>
  new EntitySchema<{ id: number }>({ name, columns: { id: { type: Number, primary: true } } });

describe('synchronize', () => {
  const TENANT = [
    'audit',
    'comment',
    'like',
    'like_audits_audit',
    'like_fans_author',
    'post',
    'post_tags_tag',
    'tag',
    'topic',
    'topic_closure',
  ];

  it("gives each writer that database's own tables, and no foreign key out of it", async () => {
    expect(await blog.tablesOf('primary')).toEqual(['audit', 'author', 'setting']);
    expect(await blog.tablesOf('shard_one')).toEqual(TENANT);
    expect(await blog.tablesOf('shard_two')).toEqual([...TENANT, 'note'].sort());
    const keys =
      "SELECT conrelid::regclass::text AS from FROM pg_constraint WHERE contype = 'f' AND conrelid IN ('post'::regclass, 'comment'::regclass)";
    expect(await blog.query('shard_one', keys)).toEqual([{ from: 'comment' }]);
  });

  it('keeps rows when it runs again, and drops them on every writer when asked', async () => {
    await Author.save({ name: 'a' });
    await connectedTo({ shard: 'two' }, () => Post.save({ title: 'a' }));
    const counts = async () => [
      await blog.ids('primary', 'author'),
      await blog.ids('shard_two', 'post'),
    ];

    await dataSource.synchronize();
    expect(await counts()).toEqual([[1], [1]]);
    await dataSource.synchronize(true);
    expect(await counts()).toEqual([[], []]);
  });

  it('respects the write guard and a lock', async () => {
    await expect(whilePreventingWrites(() => dataSource.dropDatabase())).rejects.toThrow(
      ReadOnlyError,
    );
    await expect(
      connectedTo({ shard: 'one', lock: true }, () => dataSource.synchronize(true)),
    ).rejects.toThrow(ShardSwapProhibitedError);
    expect(await blog.tablesOf('shard_one')).toEqual(TENANT);
  });
});

describe('migrationsRun', () => {
  class Add1700000000000 {
    up = (runner: QueryRunner) => runner.query('CREATE TABLE migrated (id int)');
    down = (runner: QueryRunner) => runner.query('DROP TABLE migrated');
  }
  const options = { migrations: [Add1700000000000], migrationsRun: true };

  it('is refused by name with several writers, before anything is dropped', async () => {
    const several = createDataSource(handler, {
      ...options,
      dropSchema: true,
      entities: [Setting, Note],
    });
    const refused = several.initialize();

    await expect(refused).rejects.toThrow(UnsupportedQueryError);
    await expect(refused).rejects.toThrow(/^migrationsRun .* primary, shard_two/);
    expect(await blog.tablesOf('primary')).toContain('setting');
  });

  it('runs on the only writer', async () => {
    const one = await createDataSource(handler, { ...options, entities: [Note] }).initialize();
    expect(await blog.tablesOf('shard_two')).toContain('migrated');

    await one.undoLastMigration();
    expect(await blog.tablesOf('shard_two')).not.toContain('migrated');
  });
});

it("compares its only writer's schema, wherever the search path leads", async () => {
  await blog.query('primary', 'CREATE SCHEMA apart');
  const Apart = ConnectsTo({
    database: { writing: { ...blog.settings('primary'), schema_search_path: 'apart' } },
  })(schemaNamed('Apart'));
  const own = await createDataSource(handler, { entities: [Apart] }).initialize();
  const pending = async () => (await own.driver.createSchemaBuilder().log()).upQueries.length;
  expect(await pending()).toBe(1);

  await own.synchronize();

  expect([await pending(), await blog.ids('primary', 'apart.apart')]).toEqual([0, []]);
  const ofSeveral = dataSource.driver.createSchemaBuilder().log();
  await expect(ofSeveral).rejects.toThrow(UnsupportedQueryError);
  await expect(ofSeveral).rejects.toThrow('run connects-to generate migration');
});

it('refuses junction tables of one name in two classes', async () => {
  const linked = (name: string, database: string) =>
    ConnectsTo({ database: { writing: database } })(
      new EntitySchema<{ id: number; links: unknown[] }>({
        name,
        columns: { id: { type: Number, primary: true } },
        relations: { links: { type: 'many-to-many', target: name, joinTable: { name: 'links' } } },
      }),
    );
  const both = createDataSource(handler, {
    entities: [linked('A', 'primary'), linked('B', 'shard_one')],
  });

  await expect(both.initialize()).rejects.toThrow('junction or closure table named "links"');
});

it('sends nothing before it is initialized', async () => {
  await expect(createDataSource(handler).query('SELECT 1')).rejects.toThrow('not initialized');
});

it('starts while a shard is down, and serves the others', async () => {
  const down = { host: '127.0.0.1', port: await freePort() };
  const Part = ConnectsTo({ shards: { up: { writing: 'shard_one' }, down: { writing: down } } })(
    schemaNamed('Part'),
  );
  const parts = (await createDataSource(handler, { entities: [Part] }).initialize()).getRepository(
    Part,
  );

  await expect(connectedTo({ shard: 'down' }, () => parts.find())).rejects.toThrow(
    DatabaseUnavailableError,
  );
  expect(await connectedTo({ shard: 'up' }, () => parts.query(`SELECT ${PLACE}`))).toEqual([
    { place: 'shard_one' },
  ]);
});

it('reports at start-up a name that the configuration lacks', async () => {
  const Lost = ConnectsTo({ database: { writing: 'primry' } })(schemaNamed('Lost'));

  await expect(createDataSource(handler, { entities: [Lost] }).initialize()).rejects.toThrow(
    /"primry".*Lost/,
  );
});

it('gives entities with no connection class to defaultClass', async () => {
  const Plain = schemaNamed('Plain');
  const own = await createDataSource(handler, {
    entities: [Plain],
    defaultClass: TenantRecord,
  }).initialize();

  expect(
    await connectedTo({ shard: 'two' }, () => own.getRepository(Plain).query(`SELECT ${PLACE}`)),
  ).toEqual([{ place: 'shard_two' }]);
});

it("takes another routed DataSource's options, with its defaultClass", async () => {
  const Plain = schemaNamed('Plain');
  const { options } = createDataSource(handler, { entities: [Plain], defaultClass: TenantRecord });
  const again = await createDataSource(handler, options as RoutedDataSourceOptions).initialize();

  expect(
    await connectedTo({ shard: 'two' }, () => again.getRepository(Plain).query(`SELECT ${PLACE}`)),
  ).toEqual([{ place: 'shard_two' }]);
});

it.each([
  { driver: {} },
  { url: 'postgres://u:secret@h/d' },
  { replication: {} },
  { type: 'mysql' },
  { defaultClass: Setting },
])('refuses the option %j', (options) => {
  expect(() => createDataSource(handler, options as never)).toThrow(ConfigurationError);
});

it('leaves other DataSources as they were', async () => {
  const options = { type: 'postgres' as const, url: blog.url('shard_two'), entities: [Note] };
  const bare = await new DataSource(options).initialize();
  const notes = bare.getRepository(Note);

  await connectedTo(
    { role: 'reading', shard: 'one', for: [GlobalRecord, TenantRecord, Note] },
    async () => {
      await notes.save({ id: 1 });
      expect(await notes.query(`SELECT ${PLACE}`)).toEqual([{ place: 'shard_two' }]);
    },
  );
  await bare.destroy();
  expect(await blog.ids('shard_two', 'note')).toEqual([1]);
});

it('rolls back what its runners hold when destroyed, and can start again', async () => {
  const own = await createDataSource(handler, { entities: [Note] }).initialize();
  const runner = own.createQueryRunner();
  await runner.startTransaction();
  await runner.manager.insert(Note, { id: 1 });

  await own.destroy();

  expect(handler.hasActiveConnections()).toBe(false);
  expect(await (await own.initialize()).manager.count(Note)).toBe(0);
});

it('refuses a statement that writes two classes, if either prevents writes', async () => {
  const [open, guarded] = ['setting', 'author'].map((name) =>
    ConnectsTo({ database: { writing: 'primary' } })(schemaNamed(name)),
  );
  const own = await createDataSource(handler, { entities: [open!, guarded!] }).initialize();

  await expect(
    connectedTo({ preventWrites: true, for: guarded! }, () =>
      own.query('WITH gone AS (DELETE FROM setting) DELETE FROM author'),
    ),
  ).rejects.toThrow(ReadOnlyError);
});

it('fails at start-up on a TypeORM whose internals differ', () => {
  const original = Object.getOwnPropertyDescriptor(QueryBuilder.prototype, 'getTableName')!;
  Reflect.deleteProperty(QueryBuilder.prototype, 'getTableName');
  try {
    expect(() => createDataSource(handler)).toThrow('has no QueryBuilder.getTableName');
  } finally {
    Object.defineProperty(QueryBuilder.prototype, 'getTableName', original);
  }
});
