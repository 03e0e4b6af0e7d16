import { afterAll, beforeAll, beforeEach, describe, expect, it } from '@jest/globals';
import { byDirectory, connectedTo, ConnectsTo, CrossDatabaseError, transaction } from 'connects-to';
import { createPrismaClient, acrossShards } from 'connects-to/prisma';
import {
  createTenant,
  destroyTenant,
  dropDatabases,
  migrate,
  query,
  runScript,
} from 'connects-to/tasks';
import { createDataSource } from 'connects-to/typeorm';
import QueryStream from 'pg-query-stream';
import { Column, Entity, PrimaryColumn } from 'typeorm';
import { startPgBouncer, type PgBouncer } from '../cluster/pgbouncer';
import { PrismaClient } from '../prisma/generated/shard/client';
import { useWarnings } from '../support/warnings';
import { useTenantApp } from './app';

const { app, prefix, newProcess, configurations, entries } = useTenantApp();

const warnings = useWarnings();

const KEYS = ['a', 'b', 'c'];
const idsOf = (key: string) => app.ids('shard_2', `${prefix}_${key}.orders`);

let bouncer: PgBouncer;
beforeAll(async () => {
  bouncer = await startPgBouncer(app.settings('shard_2'));
});
afterAll(() => bouncer.stop());
beforeEach(() => app.add(1, 'CREATE TABLE orders (id int PRIMARY KEY, note text)'));

describe.each(['directly', 'behind PgBouncer'])('%s', (way) => {
  async function start() {
    const through = way === 'directly' ? {} : { port: bouncer.port, pgbouncer: true };
    const pooled = {
      ...app.settings('shard_2'),
      ...through,
      max_connections: 2,
      prepared_statements: way === 'directly',
      database_tasks: false,
    };
    const process = newProcess({}, { pooled, copy: app.replicaSettings('shard_2') });
    const template = { writing: 'pooled', reading: 'copy', tasks: 'shard_2' };
    for (const key of KEYS)
      await createTenant(process.handler, process.Tenant, key, {
        template,
        schema: true,
        root: app.root,
      });
    // A statement that lost its path would land here, and be seen.
    await app.query('shard_2', 'CREATE TABLE public.orders (id int, note text)');
    return process;
  }

  async function startWithOrms() {
    const { handler, Tenant, pool } = await start();
    const prisma = createPrismaClient(handler, Tenant, PrismaClient);
    @Entity('orders')
    class Order extends Tenant {
      @PrimaryColumn() id!: number;
    }
    const dataSource = await createDataSource(handler, { entities: [Order] }).initialize();
    return { pool, prisma, orders: dataSource.getRepository(Order) };
  }

  it('serves one named statement to tenants whose schemas each have a type of their own', async () => {
    const { pool } = await start();
    const shirts = {
      name: 'shirts',
      text: 'SELECT size FROM shirts WHERE size = $1',
      values: ['s'],
    };
    for (const key of KEYS) {
      await connectedTo({ key }, () =>
        pool.query(
          "CREATE TYPE size AS ENUM ('s'); CREATE TABLE shirts AS SELECT 's'::size AS size",
        ),
      );
    }

    for (const key of [...KEYS, 'c', 'a'])
      expect((await connectedTo({ key }, () => pool.query(shirts))).rows).toEqual([{ size: 's' }]);
  });

  it('keeps tenants apart in both ORMs, over one pool', async () => {
    const { handler, Tenant, pool } = await start();
    @Entity('orders')
    class Order extends Tenant {
      @PrimaryColumn() id!: number;
      @Column({ type: 'text', nullable: true }) note!: string | null;
    }
    const dataSource = await createDataSource(handler, { entities: [Order] }).initialize();
    const prisma = createPrismaClient(handler, Tenant, PrismaClient);
    const writes = [
      (id: number) => dataSource.getRepository(Order).save({ id }),
      (id: number) => prisma.order.create({ data: { id }, select: { id: true } }),
      (id: number) => prisma.$executeRaw`INSERT INTO orders VALUES (${id})`,
      (id: number) => pool.query(`SELECT 1; INSERT INTO orders VALUES (${id})`),
      (id: number) =>
        transaction(async () => {
          await transaction(() => pool.query('SELECT 1/0')).catch(() => {});
          await pool.query('INSERT INTO orders VALUES ($1)', [id]);
        }),
    ];
    const all = Array.from({ length: 60 }, (_, id) => id);

    await Promise.all(
      all.map((id) => connectedTo({ key: KEYS[id % 3] }, () => writes[id % 5]!(id))),
    );

    for (const [at, key] of KEYS.entries()) {
      const own = all.filter((id) => id % 3 === at);
      expect(await idsOf(key)).toEqual(own);
      await app.caughtUp();
      for (const role of ['writing', 'reading']) {
        const read = await connectedTo({ key, role }, async () => {
          const client = await pool.connect();
          const streamed = await client
            .query(new QueryStream('SELECT id FROM orders ORDER BY 1'))
            .toArray();
          client.release();
          return [
            streamed,
            await prisma.order.findMany({ select: { id: true }, orderBy: { id: 'asc' } }),
          ];
        });
        expect(read).toEqual([0, 1].map(() => own.map((id) => ({ id }))));
      }
    }
    expect(await app.ids('shard_2', 'public.orders')).toEqual([]);
    expect(handler.connectionPoolList().filter(({ name }) => name === 'pooled')).toHaveLength(1);
    await app.query('shard_1', 'CREATE TABLE orders (id int)');
    expect(await acrossShards(prisma).order.count()).toBe(60);
  });

  it("raises for a tenant whose schema is gone, and never uses the template's table", async () => {
    const { pool, prisma, orders } = await startWithOrms();
    const read = () => pool.query('SELECT id FROM orders WHERE id = $1', [1]);
    const write = () => pool.query('INSERT INTO orders VALUES (1)');
    const statements = [
      read,
      write,
      () => pool.query({ name: 'all', text: 'TABLE orders' }),
      () => pool.query('SELECT 1; INSERT INTO orders VALUES (2)'),
      () => pool.query('SET LOCAL lock_timeout = 100; INSERT INTO orders VALUES (3)'),
      () => transaction(() => pool.query('LOCK orders').then(read)),
      () => transaction(() => transaction(read)),
      () => connectedTo({ role: 'reading' }, read),
      () => prisma.order.create({ data: { id: 4 }, select: { id: true } }),
      () => orders.save({ id: 5 }),
      async () => {
        const client = await pool.connect();
        const rows = client.query(new QueryStream('TABLE orders')).toArray();
        return await rows.finally(() => client.release());
      },
    ];
    for (const statement of [read, read, read]) await connectedTo({ key: 'a' }, statement);
    await app.query('shard_2', `ALTER SCHEMA ${prefix}_a RENAME TO ${prefix}_archived`);
    await app.caughtUp();

    for (const statement of statements) {
      await expect(connectedTo({ key: 'a' }, async () => await statement())).rejects.toMatchObject({
        code: 'SCHEMA_UNUSABLE',
        message: expect.stringContaining(`"${prefix}_a" does not exist`),
      });
    }
    await connectedTo({ key: 'b' }, write);
    expect([await app.ids('shard_2', 'public.orders'), await idsOf('b')]).toEqual([[], [1]]);
  });

  it("raises for a table that a tenant lacks, and never uses the template's", async () => {
    const { pool, prisma, orders } = await startWithOrms();
    const statements = [
      () => prisma.$executeRaw`INSERT INTO orders VALUES (1)`,
      () => orders.save({ id: 2 }),
      () => pool.query('SELECT 1; INSERT INTO orders VALUES (3)'),
      () => transaction(() => pool.query('INSERT INTO orders VALUES (4)')),
      () => connectedTo({ role: 'reading' }, () => pool.query('SELECT FROM orders')),
    ];
    await app.query('shard_2', `DROP TABLE ${prefix}_a.orders; CREATE TABLE shared (id int)`);
    await app.caughtUp();

    for (const statement of statements) {
      await expect(connectedTo({ key: 'a' }, async () => await statement())).rejects.toMatchObject({
        code: 'SCHEMA_UNUSABLE',
        message: expect.stringContaining('has no table "orders"'),
      });
      await connectedTo({ key: 'b' }, async () => await statement());
    }
    await expect(connectedTo({ key: 'a' }, () => prisma.order.count())).rejects.toThrow('exist');
    await connectedTo({ key: 'a' }, () => pool.query('CREATE TABLE orders AS TABLE shared'));

    expect([await app.ids('shard_2', 'public.orders'), await idsOf('a')]).toEqual([[], []]);
    expect(await idsOf('b')).toEqual([1, 2, 3, 4]);
  });

  it('takes no snapshot ahead of the statements that must come before one', async () => {
    const { pool } = await start();
    const serializable = "SET LOCAL transaction_isolation = 'serializable'";
    const level = "SELECT current_setting('transaction_isolation') AS level";

    const results = await connectedTo({ key: 'a' }, async () => [
      await transaction(() => pool.query(serializable).then(() => pool.query(level))),
      await transaction(() =>
        pool.query(`${serializable}; SELECT 1`).then(() => pool.query(level)),
      ),
    ]);

    expect(results.map(({ rows }) => rows)).toEqual([0, 1].map(() => [{ level: 'serializable' }]));
  });

  it('leaves no path in a session, and lets a transaction write one tenant', async () => {
    const { pool } = await start();
    const insert = (key: string) =>
      connectedTo({ key }, () => pool.query('INSERT INTO orders VALUES (1)'));

    await expect(transaction(() => insert('a').then(() => insert('b')))).rejects.toThrow(
      CrossDatabaseError,
    );
    await insert('c');

    const escaping = 'DO $$ BEGIN COMMIT; INSERT INTO orders VALUES (2); END $$';
    await expect(connectedTo({ key: 'a' }, () => pool.query(escaping))).rejects.toThrow();
    expect([await idsOf('a'), await idsOf('b'), await idsOf('c')]).toEqual([[], [], [1]]);
    expect(await app.ids('shard_2', 'public.orders')).toEqual([]);
  });
});

it.each<{ tables: Record<string, 'global'>; template: object; keys: string[] }>([
  { tables: { orders: 'global' }, template: {}, keys: ['a', 'b'] },
  { tables: {}, template: { database_tasks: false }, keys: ['a', 'b'] },
  { tables: {}, template: {}, keys: ['a'] },
])("lets tenants share an entity's table: %j", async ({ tables, template, keys }) => {
  const { handler } = newProcess({}, { shard_2: { ...entries().shard_2, ...template } });
  const shardBy = byDirectory({ database: 'primary' });
  const Sharing = ConnectsTo({ shards: {}, shardBy, tables })(class Sharing {});
  @Entity('orders')
  class Order extends Sharing {
    @PrimaryColumn() id!: number;
  }
  const dataSource = await createDataSource(handler, { entities: [Order] }).initialize();
  for (const key of keys)
    await createTenant(handler, Sharing, key, {
      template: 'shard_2',
      schema: true,
      root: app.root,
    });
  await app.query(
    'shard_2',
    `DROP TABLE ${prefix}_a.orders; CREATE TABLE orders AS SELECT 1 AS id`,
  );

  expect(await connectedTo({ key: 'a' }, () => dataSource.manager.count(Order))).toBe(1);
});

it('prepares a read for each schema, whose types are its own', async () => {
  const pooled = { ...app.settings('shard_2'), pool: 1, prepared_statements: true };
  const { handler, Tenant, pool } = newProcess({}, { pooled });
  for (const [key, type] of Object.entries({ a: 'real', b: 'float8' })) {
    await createTenant(handler, Tenant, key, { template: 'pooled', schema: true, root: app.root });
    await connectedTo({ key }, () =>
      pool.query(`CREATE TABLE scores AS SELECT 1 AS id, 0.1::${type} AS score`),
    );
  }

  for (const key of ['a', 'a', 'b', 'b', 'a']) {
    const { rows } = await connectedTo({ key }, () =>
      pool.query('SELECT id FROM scores WHERE score = $1', [0.1]),
    );
    expect(rows).toEqual([{ id: 1 }]);
  }
});

it('migrates and drops a schema, and never the database around it', async () => {
  const { handler, Tenant } = newProcess();
  for (const key of KEYS)
    await createTenant(handler, Tenant, key, { template: 'shard_2', schema: true, root: app.root });
  app.add(2, 'INSERT INTO orders VALUES (7)');

  expect(await migrate(configurations(), { root: app.root })).toMatchObject({ ok: true });
  await destroyTenant(handler, Tenant, 'a');
  await dropDatabases(configurations(), { database: `${prefix}_b` });

  for (const key of ['a', 'b']) await expect(idsOf(key)).rejects.toThrow('does not exist');
  expect([await idsOf('c'), await app.ids('shard_2', 'orders')]).toEqual([[7], [7]]);
});

it('runs no query or script for a tenant whose schema is gone', async () => {
  const { handler, Tenant } = newProcess();
  await createTenant(handler, Tenant, 'a', { template: 'shard_2', schema: true, root: app.root });
  await app.query('shard_2', `DROP SCHEMA ${prefix}_a CASCADE; CREATE TABLE orders (id int)`);
  const options = { database: `${prefix}_a`, write: true };
  const sql = 'INSERT INTO orders VALUES (1)';

  const reports = [
    await query(configurations(), { ...options, sql }),
    await runScript(configurations(), { ...options, script: (context) => context.query(sql) }),
  ];

  for (const { databases } of reports)
    expect(databases).toMatchObject([{ code: 'SCHEMA_UNUSABLE' }]);
  expect(await app.ids('shard_2', 'orders')).toEqual([]);
});

it("says so when migrations make a tenant's lost schema anew", async () => {
  const { handler, Tenant } = newProcess();
  await createTenant(handler, Tenant, 'a', { template: 'shard_2', schema: true, root: app.root });
  const lost = () => warnings.filter((line) => line.startsWith('CONNECTS_TO_SCHEMA_MISSING'));
  expect(lost()).toEqual([]);
  await app.query('shard_2', `DROP SCHEMA ${prefix}_a CASCADE`);

  await migrate(configurations(), { root: app.root });

  expect(lost()).toEqual([expect.stringContaining(`${prefix}_a`)]);
});
