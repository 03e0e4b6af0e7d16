import { afterEach, describe, expect, it } from '@jest/globals';
import {
  afterCommit,
  ConfigurationError,
  connectedTo,
  ConnectionTimeoutError,
  CrossDatabaseError,
  currentShard,
  transaction,
  Transactional,
} from 'connects-to';
import { createPool } from 'connects-to/pg';
import { usePrisma } from '../prisma/shop';
import { gate } from '../support/gate';
import { until } from '../support/until';
import { useTypeormShop } from '../typeorm/shop';

const shop = useTypeormShop({ pool: 2, checkout_timeout: 20 });
const { orders, users, dataSource } = shop;
const { prisma, global } = usePrisma(shop);
const pool = createPool(shop.handler, shop.ShardRecord);

const inOne = <T>(work: () => T) => connectedTo({ shard: 'one' }, work);
const inTransaction = <T>(work: () => T) => inOne(() => transaction(work));
const ids = () => shop.ids('shard_one', 'orders');
const fail = () => Promise.reject(new Error('no'));

const WAYS: Record<string, (id: number) => PromiseLike<unknown>> = {
  save: (id) => orders.save({ id }),
  insert: (id) => orders.insert({ id }),
  prisma: (id) => prisma.order.create({ data: { id } }),
  'nested write': (id) => prisma.order.create({ data: { id, items: { create: { id } } } }),
  array: (id) => prisma.$transaction([prisma.order.create({ data: { id } }), prisma.order.count()]),
  pg: (id) => pool.query('INSERT INTO orders VALUES ($1)', [id]),
};
const addEachWay = () => Promise.all(Object.values(WAYS).map((add, id) => add(id)));

/** Each way to nest, with work that uses only the injected clients. */
const NESTINGS: [string, (work: () => Promise<unknown>) => Promise<unknown>][] = [
  ['transaction', (work) => transaction(work)],
  ["TypeORM's", (work) => dataSource.transaction(work)],
  ["Prisma's", (work) => prisma.$transaction(work, { timeout: 20_000 })],
];

afterEach(() => until(() => !shop.handler.hasActiveConnections()));

it('commits TypeORM, Prisma and pg together, on one connection', async () => {
  await inTransaction(async () => {
    await addEachWay();
    expect(await ids()).toEqual([]);
    expect([await prisma.order.count(), await orders.count({})]).toEqual([6, 6]);
    expect(shop.handler.retrieveConnectionPool(shop.ShardRecord)).toMatchObject([{ busy: 1 }]);
  });

  expect(await ids()).toEqual([0, 1, 2, 3, 4, 5]);
});

it('rolls them back together', async () => {
  await expect(inTransaction(() => addEachWay().then(fail))).rejects.toThrow('no');

  expect(await shop.rows()).toEqual([]);
});

it('lets TypeORM lock rows', async () => {
  await shop.query('shard_one', 'INSERT INTO orders VALUES (1)');
  await inTransaction(async () => {
    await orders.findOne({ where: { id: 1 }, lock: { mode: 'pessimistic_write' } });

    await expect(
      shop.query('shard_one', 'SELECT FROM orders FOR UPDATE NOWAIT'),
    ).rejects.toMatchObject({ code: '55P03' });
  });
});

it('commits nothing if it writes two databases', async () => {
  const both = inTransaction(async () => {
    await orders.save({ id: 1 });
    await global.user.create({ data: { id: 1 } });
  });

  await expect(both).rejects.toThrow(CrossDatabaseError);
  expect(await shop.rows()).toEqual([]);
});

it.each(['insert', 'prisma', 'pg'])(
  'never reports success after a swallowed error of %s',
  async (way) => {
    const swallowed = inTransaction(async () => {
      await orders.insert({ id: 1 });
      await Promise.allSettled([WAYS[way]!(1)]);
    });

    await expect(swallowed).rejects.toMatchObject({ code: 'TRANSACTION_ABORTED' });
    expect(await ids()).toEqual([]);
  },
);

it.each(Object.keys(WAYS))('refuses a query by %s that outlives it', async (way) => {
  const later = gate();
  const { late } = await inTransaction(async () => {
    await orders.insert({ id: 1 });
    return { late: later.opened.then(() => WAYS[way]!(2)) };
  });
  later.open();

  await expect(late).rejects.toMatchObject({ code: 'TRANSACTION_CLOSED' });
  expect(await ids()).toEqual([1]);
});

describe('nesting', () => {
  it.each(NESTINGS)("with %s never takes a sibling's write along", async (_how, nest) => {
    await inTransaction(() =>
      Promise.allSettled(
        Array.from({ length: 18 }, (_, id) => {
          const add = async () => await Object.values(WAYS)[Math.floor(id / 3)]!(id);
          return id % 3 === 0 ? add() : nest(() => (id % 3 === 1 ? add() : add().then(fail)));
        }),
      ),
    );

    expect(await ids()).toEqual([0, 1, 3, 4, 6, 7, 9, 10, 12, 13, 15, 16]);
  });

  it('keeps the valid half of 20 nested writes', async () => {
    await inTransaction(() =>
      Promise.allSettled(
        Array.from({ length: 20 }, (_, id) =>
          prisma.order.create({
            data: { id, items: { create: [{ id }, { id: id % 2 ? id : -id - 1 }] } },
          }),
        ),
      ),
    );

    expect(await ids()).toEqual([0, 2, 4, 6, 8, 10, 12, 14, 16, 18]);
  });

  it("is a savepoint inside an ORM's own transaction too", async () => {
    const outer = inOne(() => dataSource.transaction(() => transaction(addEachWay).then(fail)));

    await expect(outer).rejects.toThrow('no');
    expect(await ids()).toEqual([]);
  });

  it('rolls back at once while a sibling is still open', async () => {
    const [inside, never] = [gate(), gate()];
    let sibling: Promise<unknown> = Promise.resolve();
    const outer = inTransaction(async () => {
      sibling = transaction(async () => {
        await orders.insert({ id: 1 });
        inside.open();
        await never.opened;
      });
      await inside.opened.then(fail);
    });

    await expect(outer).rejects.toThrow('no');
    never.open();
    await expect(sibling).rejects.toMatchObject({ code: 'TRANSACTION_CLOSED' });
    expect(await ids()).toEqual([]);
  });

  it('is separate with requiresNew', async () => {
    const outer = inTransaction(async () => {
      await orders.insert({ id: 1 });
      await transaction(() => orders.insert({ id: 2 }), { requiresNew: true });
      await fail();
    });

    await expect(outer).rejects.toThrow('no');
    expect(await ids()).toEqual([2]);
  });

  it('refuses another isolation level', async () => {
    const show = async () =>
      (await pool.query('SHOW transaction_isolation')).rows[0].transaction_isolation;
    await inOne(() =>
      transaction(
        async () => {
          expect(await transaction(show, { isolation: 'REPEATABLE READ' })).toBe('repeatable read');
          await expect(transaction(show, { isolation: 'serializable' })).rejects.toThrow(
            ConfigurationError,
          );
        },
        { isolation: 'RepeatableRead' },
      ),
    );
  });

  it('says why when a query waits behind a savepoint that waits for it', async () => {
    const hasty = createPool(shop.newHandler({ checkout_timeout: 0.5 }), shop.ShardRecord);
    await inTransaction(async () => {
      const client = await hasty.connect();
      await client.query('BEGIN; SELECT 1');

      await expect(hasty.query('SELECT 2')).rejects.toThrow(ConnectionTimeoutError);
      client.release();
    });
  });
});

describe('afterCommit', () => {
  it.each(NESTINGS)(
    'runs after the outermost commit of %s, outside it, in its own block',
    async (_how, outer) => {
      const seen: unknown[] = [];
      const look = (name: string) =>
        afterCommit(async () =>
          seen.push([name, currentShard(), await ids(), await orders.count()]),
        );
      await outer(async () => {
        await inOne(() => transaction(() => orders.insert({ id: 1 }).then(() => look('kept'))));
        await transaction(() => look('undone').then(fail)).catch(() => {});
        expect(seen).toEqual([]);
      });

      expect(seen).toEqual([['kept', 'one', [1], 1]]);
    },
  );

  it('never runs after a rollback, and runs at once with no transaction', async () => {
    const seen: string[] = [];
    await transaction(() => afterCommit(() => seen.push('rolled back')).then(fail)).catch(() => {});
    await afterCommit(() => seen.push('none'));

    expect(seen).toEqual(['none']);
  });

  it('says that the commit stands when a callback fails, and runs the others', async () => {
    const done = inTransaction(async () => {
      await orders.insert({ id: 1 });
      await afterCommit(fail);
      await afterCommit(() => orders.insert({ id: 2 }));
    });

    await expect(done).rejects.toMatchObject({
      code: 'AFTER_COMMIT_FAILED',
      cause: { message: 'no' },
    });
    expect(await ids()).toEqual([1, 2]);
  });
});

it('finishes 100 at once on pools of 2, with injected repositories and a global table', async () => {
  class Checkout {
    @Transactional()
    async place(id: number) {
      if (id % 2) await users.count();
      await orders.save({ id });
      await global.user.count();
      return prisma.order.update({ where: { id }, data: { note: 'paid' } });
    }
  }

  await inOne(() => Promise.all(Array.from({ length: 100 }, (_, id) => new Checkout().place(id))));

  expect(await shop.query('shard_one', "SELECT FROM orders WHERE note = 'paid'")).toHaveLength(100);
});
