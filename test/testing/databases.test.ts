import { expect, it } from '@jest/globals';
import {
  ConfigurationError,
  connectedTo,
  ConnectionHandler,
  DatabaseConfigurations,
} from 'connects-to';
import { createPool } from 'connects-to/pg';
import { beginSandbox, recordQueries, truncateAll, useWorkerDatabases } from 'connects-to/testing';
import { query } from '../cluster/query';
import { useShop, WRITERS } from '../support/shop';

const shop = useShop();

it('gives each worker fresh copies of every database, on the replicas too', async () => {
  await shop.query('shard_one', 'INSERT INTO orders VALUES (1)');
  const copyOf = (name: string, worker: number) =>
    `${shop.settings(name).database}_worker_${worker}`;
  globalThis.createdDatabases.push(
    ...WRITERS.flatMap((name) => [copyOf(name, 1), copyOf(name, 2)]),
  );
  const rowsOf = async (worker: number) =>
    (
      await query(
        { ...shop.settings('shard_one'), database: copyOf('shard_one', worker) },
        'SELECT id FROM orders',
      )
    ).map(({ id }) => id);

  for (const [worker, id] of [
    [1, 10],
    [2, 20],
    [1, 11],
  ] as const) {
    const handler = shop.newHandler();
    const pool = createPool(handler, shop.ShardRecord);
    await useWorkerDatabases(handler, { worker });
    await connectedTo({ shard: 'one' }, () => pool.query('INSERT INTO orders VALUES ($1)', [id]));
    const read = await connectedTo({ shard: 'one', role: 'reading' }, () =>
      pool.query('SELECT current_database() AS name'),
    );
    expect(read.rows).toEqual([{ name: copyOf('shard_one', worker) }]);
  }

  expect([await rowsOf(1), await rowsOf(2), await shop.ids('shard_one', 'orders')]).toEqual([
    [1, 11],
    [1, 20],
    [1],
  ]);
});

it('truncates every writer, and keeps migration records and the exceptions', async () => {
  for (const name of WRITERS) {
    await shop.query(
      name,
      `INSERT INTO users VALUES (1); INSERT INTO orders VALUES (1);
       CREATE TABLE migrations AS SELECT 1 AS id; CREATE TABLE "odd ""name""" AS SELECT 1 AS id`,
    );
  }

  await truncateAll(shop.handler, { except: ['users'] });

  expect(await shop.rows()).toEqual(WRITERS.map((name) => `${name}.users#1`));
  expect([
    await shop.ids('shard_two', 'migrations'),
    await shop.ids('shard_two', 'odd "name"'),
  ]).toEqual([[1], []]);
});

it("records a block's own queries, and no one else's", async () => {
  const pool = createPool(shop.handler, shop.ShardRecord);
  const on = (shard: string) =>
    connectedTo({ shard }, () => pool.query('SELECT $1::text', ['secret']));

  const [mine] = await Promise.all([
    recordQueries(() => on('two').then(() => on('two'))),
    on('one'),
  ]);

  expect(mine).toHaveLength(2);
  expect(mine[0]).toMatchObject({
    sql: 'SELECT $1::text',
    connectionClass: 'ShardRecord',
    shard: 'two',
    database: 'shard_two',
  });
  expect(JSON.stringify(mine)).not.toContain('secret');
});

it.each(['production', 'prod', 'eu-production'])(
  'refuses to clean the environment %s',
  async (env) => {
    const handler = new ConnectionHandler(
      new DatabaseConfigurations({ [env]: shop.settings('primary') }, { env, vars: {} }),
    );
    await shop.query('primary', 'INSERT INTO users VALUES (1)');

    expect(() => beginSandbox(handler)).toThrow(ConfigurationError);
    await expect(truncateAll(handler)).rejects.toThrow(ConfigurationError);
    await expect(useWorkerDatabases(handler)).rejects.toThrow(ConfigurationError);
    expect(await shop.rows()).toEqual(['primary.users#1']);
  },
);
