import { setImmediate as tick } from 'node:timers/promises';
import { afterEach, beforeEach, describe, expect, it, jest } from '@jest/globals';
import { PrismaPg } from '@prisma/adapter-pg';
import {
  ConfigurationError,
  connectedTo,
  ConnectsTo,
  CrossDatabaseError,
  currentShard,
  NoShardSelectedError,
  ReadOnlyError,
  ShardSwapProhibitedError,
  transaction,
  UnsupportedQueryError,
  whilePreventingWrites,
} from 'connects-to';
import { createPrismaClient } from 'connects-to/prisma';
import { recordQueries } from 'connects-to/testing';
import { gate } from '../support/gate';
import { useShop } from '../support/shop';
import { until } from '../support/until';
import { isAtLeast } from '../support/versions';
import { PrismaClient as GlobalClient } from './generated/global';
import { Prisma, PrismaClient } from './generated/shard/client';
import { usePrisma } from './shop';

// The oldest Prismas compile every call anew, and a thousand in one tick hold the event loop for seconds.
const shop = useShop({ checkout_timeout: 60, connect_timeout: 60, probe_timeout: 60 });
const { prisma } = usePrisma(shop);
const on = <T>(shard: string, work: () => T) => connectedTo({ shard }, work);
/** Makes a call inside a block, and takes it out unawaited. */
const madeOn = async <T>(shard: string, make: () => T) => await on(shard, () => ({ call: make() }));
const first = () => prisma.order.findUnique({ where: { id: 1 } });
const add = (id: number) => prisma.order.create({ data: { id } });
const ids = async () => [
  await shop.ids('shard_one', 'orders'),
  await shop.ids('shard_two', 'orders'),
];

beforeEach(async () => {
  await shop.query(
    'shard_one',
    "INSERT INTO orders VALUES (1, 'one'); INSERT INTO items VALUES (11, 1)",
  );
  await shop.query(
    'shard_two',
    "INSERT INTO orders VALUES (1, 'two'); INSERT INTO items VALUES (21, 1)",
  );
  await shop.caughtUp();
});
afterEach(() => until(() => !shop.handler.hasActiveConnections()));

describe('calls in one tick', () => {
  const delayed = prisma.$extends({
    query: {
      async $allOperations({ args, query }) {
        await tick();
        return query(args);
      },
    },
  });

  it.each<[string, () => PromiseLike<{ note: string | null } | null>]>([
    ['plainly', first],
    ['through an asynchronous extension', () => delayed.order.findUnique({ where: { id: 1 } })],
  ])('never get another shard’s row, %s', async (_how, find) => {
    const shards = Array.from({ length: 1000 }, (_, n) => (n % 2 ? 'one' : 'two'));

    const found = await Promise.all(shards.map((shard) => on(shard, find)));

    expect(found.map((order) => order?.note)).toEqual(shards);
  });

  it('share one statement for each route', async () => {
    const routes = [
      { shard: 'one' },
      { shard: 'two' },
      { shard: 'one', role: 'reading' },
      { shard: 'one', preventWrites: true },
    ];
    const sent = await recordQueries(() =>
      Promise.all(Array.from({ length: 100 }, (_, n) => connectedTo(routes[n % 4]!, first))),
    );

    expect(sent.map(({ shard, role }) => `${shard} ${role}`).sort()).toEqual([
      'one reading',
      'one writing',
      'one writing',
      'two writing',
    ]);
  });

  it('never see into a transaction that they are not in', async () => {
    const [written, go] = [gate(), gate()];
    const inside = transaction(async () => {
      await on('one', () => prisma.order.update({ where: { id: 1 }, data: { note: 'mine' } }));
      written.open();
      await go.opened;
      // It stays open until the other has read, which may rightly see it once it has committed.
      return (await Promise.all([on('one', first), outside]))[0];
    });
    const outside = go.opened.then(() => on('one', first));
    await written.opened;
    go.open();

    expect([(await inside)?.note, (await outside)?.note]).toEqual(['mine', 'one']);
  });

  it('keep two arrays on their own shards', async () => {
    await Promise.all([
      on('one', () => prisma.$transaction([add(2), add(3)])),
      on('two', () => prisma.$transaction([add(4), add(5)])),
    ]);

    expect(await ids()).toEqual([
      [1, 2, 3],
      [1, 4, 5],
    ]);
  });
});

describe('a lazy call', () => {
  it('runs where it was made, fluent calls too, and calls back in the context of its caller', async () => {
    const { call } = await madeOn('two', first);

    await on('one', async () => {
      expect(await call.items()).toEqual([{ id: 21, orderId: 1 }]);
      expect(await call.then((order) => [order?.note, currentShard()])).toEqual(['two', 'one']);
    });
    const homeless = first();
    await expect(on('one', () => homeless)).rejects.toThrow(NoShardSelectedError);
  });

  it("is refused under another shard's lock, and not under its own", async () => {
    const { call } = await madeOn('two', () => add(2));

    await expect(connectedTo({ shard: 'one', lock: true }, () => call)).rejects.toThrow(
      ShardSwapProhibitedError,
    );
    expect(await ids()).toEqual([[1], [1]]);
    await connectedTo({ shard: 'two', lock: true }, () => call);
    expect(await ids()).toEqual([[1], [1, 2]]);
  });

  it('is refused in a transaction that began after it was made', async () => {
    await on('one', async () => {
      const call = add(2);
      await expect(transaction(() => call)).rejects.toThrow(UnsupportedQueryError);
      await expect(transaction(() => prisma.$transaction([call]))).rejects.toThrow(
        UnsupportedQueryError,
      );
    });
    expect(await ids()).toEqual([[1], [1]]);
  });

  it('joins an array only with calls of its own shard and guard', async () => {
    const [one, two] = [await madeOn('one', () => add(2)), await madeOn('two', () => add(3))];
    const guarded = await whilePreventingWrites(() => madeOn('one', () => add(4)));

    await expect(prisma.$transaction([one.call, two.call])).rejects.toThrow(CrossDatabaseError);
    await expect(prisma.$transaction([one.call, guarded.call])).rejects.toThrow(
      UnsupportedQueryError,
    );
    await expect(prisma.$transaction([guarded.call])).rejects.toThrow(ReadOnlyError);
    await prisma.$transaction([two.call]);
    expect(await ids()).toEqual([[1], [1, 3]]);
  });
});

it('routes nested writes and includes', async () => {
  const made = await on('two', () =>
    prisma.order.create({
      data: { id: 2, items: { create: [{ id: 22 }, { id: 23 }] } },
      include: { items: true },
    }),
  );

  expect(made.items).toHaveLength(2);
  expect(await shop.ids('shard_two', 'items')).toEqual([21, 22, 23]);
});

it('routes extensions of every kind', async () => {
  const extended = prisma
    .$extends(
      Prisma.defineExtension((client) =>
        client.$extends({
          query: {
            async $allOperations({ args, query, model }) {
              if (!model) return query(args);
              const [, result] = await client.$transaction([
                client.$executeRaw`SET LOCAL a.b = 1`,
                query(args) as never,
              ]);
              return result;
            },
          },
        }),
      ),
    )
    .$extends({
      result: {
        order: { loud: { needs: { note: true }, compute: ({ note }) => note?.toUpperCase() } },
      },
      model: {
        order: {
          one<T>(this: T) {
            return (Prisma.getExtensionContext(this) as unknown as typeof prisma.order).findFirst();
          },
        },
      },
    });
  const { call } = await madeOn('two', () => extended.order.one());

  expect(await call).toMatchObject({ loud: 'TWO' });
});

describe('$transaction', () => {
  const level = (client: Prisma.TransactionClient = prisma) =>
    client.$queryRaw`SHOW transaction_isolation`;
  const serializable = [{ transaction_isolation: 'serializable' }];
  const options = { isolationLevel: 'Serializable' } as const;

  it('takes an isolation level in each form', async () => {
    await on('one', async () => {
      expect(await prisma.$transaction(level, options)).toEqual(serializable);
      expect(await prisma.$transaction([level(), level()], options)).toEqual([
        serializable,
        serializable,
      ]);
      expect(await prisma.$transaction([level()], options)).toEqual([serializable]);
    });
  });

  it('rolls back at its timeout', async () => {
    const slow = on('one', () =>
      prisma.$transaction(
        async (tx) => {
          await tx.order.create({ data: { id: 2 } });
          await until(() => !shop.handler.hasActiveConnections());
        },
        { timeout: 500 },
      ),
    );

    await expect(slow).rejects.toMatchObject({ code: 'P2028' });
    expect(await ids()).toEqual([[1], [1]]);
  });

  // A transaction's client has had $transaction since Prisma 7.5.
  if (isAtLeast(Prisma.prismaVersion.client, '7.5')) {
    it('keeps nested ones apart under Promise.all', async () => {
      await on('one', () =>
        prisma.$transaction(async (tx) => {
          const nested = (id: number) =>
            tx.$transaction(async (inner) => {
              await inner.order.create({ data: { id } });
              if (id % 2) throw new Error('odd');
            });
          await Promise.allSettled([
            nested(2),
            nested(3),
            tx.order.create({ data: { id: 9 } }),
            nested(4),
            nested(5),
          ]);
        }),
      );

      expect(await shop.ids('shard_one', 'orders')).toEqual([1, 2, 4, 9]);
    });
  }
});

it("leaves Prisma's own errors as they are", async () => {
  await on('one', async () => {
    const duplicate = await add(1).catch((error) => error);
    expect(duplicate).toBeInstanceOf(Prisma.PrismaClientKnownRequestError);
    expect(duplicate.code).toBe('P2002');
    await expect(prisma.order.delete({ where: { id: 7 } })).rejects.toMatchObject({
      code: 'P2025',
    });

    const conflicting = prisma.$transaction(
      async (tx) => {
        await tx.order.findMany();
        await shop.query('shard_one', "UPDATE orders SET note = 'theirs'");
        await tx.order.updateMany({ data: { note: 'mine' } });
      },
      { isolationLevel: 'RepeatableRead' },
    );
    await expect(conflicting).rejects.toMatchObject({ code: 'P2034' });
  });
});

it("uses each database's own schema, for models, enums and raw SQL", async () => {
  await shop.query(
    'primary',
    ['"Team A"', 'b']
      .map(
        (schema) => `CREATE SCHEMA ${schema}; CREATE TYPE ${schema}."Mood" AS ENUM ('happy', 'sad');
                        CREATE TABLE ${schema}.diaries (id int PRIMARY KEY, mood ${schema}."Mood");`,
      )
      .join(''),
  );
  const Schemas = ConnectsTo({
    shards: {
      a: { writing: `${shop.url('primary')}?schema=Team%20A` },
      b: { writing: { ...shop.settings('primary'), schema_search_path: 'b, public' } },
    },
  })(class {});
  const own = createPrismaClient(shop.handler, Schemas, PrismaClient, {
    log: [{ emit: 'event', level: 'query' }],
  });
  const logged: string[] = [];
  own.$on('query', ({ query }) => logged.push(query));

  await on('a', () => own.diary.create({ data: { id: 1, mood: 'happy' } }));
  await on('b', () => own.diary.create({ data: { id: 2, mood: 'sad' } }));

  expect([
    await shop.ids('primary', 'Team A.diaries'),
    await shop.ids('primary', 'b.diaries'),
  ]).toEqual([[1], [2]]);
  expect(await on('a', () => own.$queryRaw`SELECT id FROM diaries`)).toEqual([{ id: 1 }]);
  expect(logged[0]).toMatch(/^INSERT INTO "diaries"/);
});

it('keeps a global omit, in its types too', async () => {
  const discreet = createPrismaClient(shop.handler, shop.ShardRecord, PrismaClient, {
    omit: { order: { note: true } },
  });
  const order = await on('one', () => discreet.order.findFirstOrThrow());
  await shop.query('primary', "INSERT INTO users VALUES (1, 'Ada')");
  const global = createPrismaClient(shop.handler, shop.ApplicationRecord, GlobalClient, {
    omit: { user: { name: true } },
  });
  const user = await global.user.findFirstOrThrow();
  const note: string | null = (await on('one', () => prisma.order.findFirstOrThrow())).note;

  // @ts-expect-error Both are omitted.
  expect([order.id, order.note, note]).toEqual([1, undefined, 'one']);
  // @ts-expect-error
  expect([user.id, user.name]).toEqual([1, undefined]);
});

it('refuses an array whose calls an extension sends different ways', async () => {
  const split = prisma.$extends({
    query: {
      $allOperations: ({ operation, args, query }) =>
        connectedTo({ role: operation === 'count' ? 'reading' : 'writing' }, () => query(args)),
    },
  });

  await expect(
    on('one', () =>
      split.$transaction([split.order.create({ data: { id: 2 } }), split.order.count()]),
    ),
  ).rejects.toThrow(UnsupportedQueryError);
  expect(await ids()).toEqual([[1], [1]]);
});

it('routes a subclass and the clients in its fields, and refuses one that drops our adapter', async () => {
  class Service extends PrismaClient {
    extended = this.$extends({});
  }
  class Own extends PrismaClient {
    constructor() {
      super({ adapter: new PrismaPg(shop.url('shard_one')) });
    }
  }
  const service = createPrismaClient(shop.handler, shop.ShardRecord, Service);
  const { call } = await madeOn('two', () => service.extended.order.findFirst());

  expect(await on('one', () => call)).toMatchObject({ note: 'two' });
  expect(() => createPrismaClient(shop.handler, shop.ShardRecord, Own)).toThrow(
    'must pass its options',
  );
});

it('can be spied on', async () => {
  const spy = jest.spyOn(prisma.order, 'count').mockResolvedValue(5);
  expect(await prisma.order.count()).toBe(5);

  spy.mockRestore();

  expect(await on('one', () => prisma.order.count())).toBe(1);
});

it('records batched calls for each recording', async () => {
  const recorded = await on('one', () => Promise.all([recordQueries(first), recordQueries(first)]));

  expect(recorded.map(({ length }) => length)).toEqual([1, 1]);
});

it('works again after $disconnect', async () => {
  await prisma.$disconnect();

  expect(await on('one', first)).toMatchObject({ note: 'one' });
});

it.each([
  [
    'a missing part',
    (client: { _requestHandler: object }) =>
      Object.assign(client._requestHandler, { dataloader: {} }),
  ],
  [
    'a way around the loader',
    (client: { _requestHandler: object }) =>
      Object.assign(client._requestHandler, { request: async () => {} }),
  ],
])('fails at start-up on a Prisma with %s', (_what, change) => {
  function Changed(options: never) {
    const client = new PrismaClient(options);
    change(client as never);
    return client;
  }

  expect(() => createPrismaClient(shop.handler, shop.ShardRecord, Changed as never)).toThrow(
    ConfigurationError,
  );
});
