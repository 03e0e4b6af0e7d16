import { afterEach, beforeAll, beforeEach, describe, expect, it, jest } from '@jest/globals';
import {
  byDirectory,
  ConfigurationError,
  connectedTo,
  ConnectionHandler,
  ConnectsTo,
  CrossDatabaseError,
  currentShard,
  DatabaseConfigurations,
  ShardSwapProhibitedError,
  type ConnectsToOptions,
  type Key,
} from 'connects-to';
import { createPool } from 'connects-to/pg';
import { createPrismaClient } from 'connects-to/prisma';
import { createDataSource } from 'connects-to/typeorm';
import { EntitySchema, type DataSourceOptions } from 'typeorm';
import { PrismaClient } from '../prisma/generated/shard/client';
import { useDatabases } from '../support/databases';

const databases = useDatabases(['main', 'other', 'west']);
const handlers: ConnectionHandler[] = [];
const shards = { one: { writing: 'primary' }, two: { writing: 'other' } };

type Plan = { id: number; name: string };
type Order = { id: number; note?: string; plan?: Plan };

function newHandler(directory = 'main') {
  const { settings } = databases;
  const test = {
    primary: settings('main'),
    other: settings('other'),
    directory: settings(directory),
  };
  handlers.push(
    new ConnectionHandler(new DatabaseConfigurations({ test }, { env: 'test', vars: {} })),
  );
  return handlers.at(-1)!;
}

/** The shard `one` is the global database, as it is when an app has just grown from one to two. */
async function start(
  shardBy: ConnectsToOptions['shardBy'],
  options: Pick<DataSourceOptions, 'subscribers'> = {},
) {
  const id = { type: 'int', primary: true } as const;
  const Plan = new EntitySchema<Plan>({ name: 'plans', columns: { id, name: { type: 'text' } } });
  const Order = new EntitySchema<Order>({
    name: 'orders',
    columns: { id, note: { type: 'text', nullable: true } },
    relations: { plan: { type: 'many-to-one', target: 'plans', joinColumn: { name: 'plan_id' } } },
  });
  ConnectsTo({ database: { writing: 'primary' } })(Plan);
  ConnectsTo({ shards, shardBy })(Order);
  const handler = newHandler();
  const source = await createDataSource(handler, {
    entities: [Plan, Order],
    ...options,
  }).initialize();
  return { handler, Order, source, orders: source.getRepository(Order) };
}

beforeAll(async () => {
  for (const name of ['main', 'other']) {
    await databases.query(
      name,
      `CREATE TABLE plans (id int PRIMARY KEY, name text); INSERT INTO plans VALUES (1, 'gold');
       CREATE TABLE orders (id int PRIMARY KEY, note text, plan_id int)`,
    );
  }
});
beforeEach(() =>
  databases.query('main', 'DELETE FROM orders; INSERT INTO orders VALUES (1, NULL, 1)'),
);
afterEach(async () => {
  await Promise.all(handlers.splice(0).map((handler) => handler.close()));
  for (const name of ['main', 'west'])
    await databases.query(name, 'DROP SCHEMA IF EXISTS connects_to CASCADE');
});

describe('a key that no cache has', () => {
  const GOLD = { plan: { name: 'gold' } };
  const byName = async (key: Key) => (String(key).startsWith('far') ? 'two' : 'one');
  let keys = 0;
  const cold = <T>(fn: () => T, prefix = 'near') => connectedTo({ key: `${prefix}${++keys}` }, fn);

  it('can filter and order by a relation in the same database', async () => {
    const { orders } = await start(byName);

    expect([
      await cold(() => orders.countBy(GOLD)),
      (await cold(() => orders.findOneByOrFail(GOLD))).id,
      (
        await cold(() =>
          orders.find({ relations: { plan: true }, order: { plan: { name: 'ASC' } } }),
        )
      ).length,
      (await cold(() => orders.createQueryBuilder().setFindOptions({ where: GOLD }).getMany()))
        .length,
    ]).toEqual([1, 1, 1, 1]);
    await expect(cold(() => orders.findBy(GOLD), 'far')).rejects.toThrow(CrossDatabaseError);
  });

  it('is asked for once in an operation, whatever its shardBy says meanwhile', async () => {
    const answers = ['one', 'two', 'two', 'two'];
    const shardBy = jest.fn(() => answers.shift()!);
    const { orders } = await start(shardBy);

    await cold(() => orders.save([{ id: 2 }, { id: 1, note: 'changed' }]));

    expect(shardBy).toHaveBeenCalledTimes(1);
    expect([await databases.ids('main', 'orders'), await databases.ids('other', 'orders')]).toEqual(
      [[1, 2], []],
    );
  });

  it('serves what a listener has started and not awaited', async () => {
    const { handler, Order, orders, source } = await start(
      byDirectory({ database: 'directory', cacheSize: 1 }),
    );
    const later: Promise<unknown>[] = [];
    const saveAnother = ({ entity }: { entity: Order }) => {
      if (entity.id < 100) later.push(orders.save({ id: entity.id + 100 }));
    };
    source.subscribers.push({ afterInsert: saveAnother });
    const ids = [10, 11, 12, 13, 14, 15];
    for (const id of ids) await handler.directory(Order).place(id, { shard: 'one' });

    await Promise.all(ids.map((id) => connectedTo({ key: id }, () => orders.insert({ id }))));
    await Promise.all(later);

    expect(await databases.ids('main', 'orders')).toEqual([
      1,
      ...ids,
      ...ids.map((id) => id + 100),
    ]);
  });

  it('serves both ORMs and their listeners while a cache of one entry is evicted all the time', async () => {
    const { handler, Order, orders, source } = await start(
      byDirectory({ database: 'directory', cacheSize: 1 }),
    );
    const prisma = createPrismaClient(handler, Order, PrismaClient);
    const seen = new Set<unknown>();
    source.subscribers.push({ afterInsert: () => void seen.add(currentShard(Order)) });
    const ids = Array.from({ length: 30 }, (_, n) => 10 + n);
    for (const id of ids) await handler.directory(Order).place(id, { shard: 'one' });

    await Promise.all(
      ids.map((id) =>
        connectedTo({ key: id, lock: true }, async () => {
          const order = await orders.save({ id, plan: { id: 1 } });
          await orders.createQueryBuilder().relation('plan').of(order).set(null);
          await orders.save(Object.assign(await orders.findOneByOrFail({ id }), { note: 'saved' }));
          await prisma.$transaction([
            prisma.order.update({ where: { id }, data: { note: 'both' } }),
          ]);
          expect(await prisma.order.findUnique({ where: { id } })).toEqual({ id, note: 'both' });
        }),
      ),
    );

    expect([await databases.ids('main', 'orders'), [...seen]]).toEqual([[1, ...ids], ['one']]);
  });
});

it.each([1, 30])(
  'routes each statement of a script of %i transactions by its own tables',
  async (count) => {
    const { handler } = await start(() => 'two');
    await databases.query('other', 'DROP TABLE IF EXISTS audit; CREATE TABLE audit (id int)');
    const script =
      'BEGIN; SELECT FROM plans; INSERT INTO audit VALUES (1); INSERT INTO audit VALUES (2); COMMIT;';

    await connectedTo({ shard: 'two' }, () => createPool(handler).query(script.repeat(count)));

    expect(await databases.ids('other', 'audit')).toHaveLength(2 * count);
  },
);

describe('a second handler', () => {
  async function open(Tenant: object, directory: string, shard: string) {
    const handler = newHandler(directory);
    await handler.directory(Tenant).place('acme', { shard });
    return { handler, pool: createPool(handler, Tenant) };
  }

  it('changes neither the routes of the first nor what its locks admit', async () => {
    const shardBy = byDirectory({ database: 'directory' });
    const Tenant = ConnectsTo({ shards, shardBy })(class Tenant {});
    const [east, west] = [await open(Tenant, 'main', 'one'), await open(Tenant, 'west', 'two')];
    const count = ({ pool }: typeof east) =>
      connectedTo({ shard: 'one', lock: true, for: Tenant }, () =>
        connectedTo({ key: 'acme' }, async () => (await pool.query('SELECT FROM orders')).rowCount),
      );

    await west.handler.shardFor(Tenant, 'acme');
    expect(await count(east)).toBe(1);
    await expect(count(west)).rejects.toThrow(ShardSwapProhibitedError);
    // Calls that name no handler would have to guess.
    await expect(shardBy('acme')).rejects.toThrow(ConfigurationError);
    await expect(connectedTo({ key: 'acme' }, () => currentShard(Tenant))).rejects.toThrow(
      'Two handlers',
    );
  });

  it('does not make a class sharded for the first', async () => {
    const Plain = ConnectsTo({ database: { writing: 'primary' } })(class Plain {});
    const pool = createPool(newHandler(), Plain);

    newHandler().establishConnection('other', { for: Plain, shard: 'two' });

    for (const block of [{ shard: 'two' }, { key: 'acme' }])
      expect((await connectedTo(block, () => pool.query('SELECT FROM orders'))).rowCount).toBe(1);
  });
});
