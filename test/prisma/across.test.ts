import { beforeAll, describe, expect, it } from '@jest/globals';
import { skip } from '@prisma/client/runtime/client';
import {
  ConfigurationError,
  connectedTo,
  ConnectsTo,
  ShardSwapProhibitedError,
  transaction,
  UnsupportedQueryError,
} from 'connects-to';
import { acrossShards, createPrismaClient } from 'connects-to/prisma';
import {
  allPages,
  collect,
  randomOrder,
  randomWindow,
  ROWS,
  SHARD_COUNTS,
  useLedger,
  type Sort,
} from '../sharding/ledger';
import { seeded, type Random } from '../support/random';
import { Prisma, PrismaClient } from './generated/ledger/client';

const ledger = useLedger();

@ConnectsTo({ database: { writing: 'whole' } })
abstract class Whole {}

const whole = createPrismaClient(ledger.handler, Whole, PrismaClient);
const clientOver = (count: number) =>
  createPrismaClient(ledger.handler, ledger.classOver(count), PrismaClient);

const orderOf = (sorts: Sort[]): Prisma.EntryOrderByWithRelationInput[] =>
  sorts.map(({ field, direction: sort, nulls }) => ({ [field]: nulls ? { sort, nulls } : sort }));

function randomWhere({ pick, below }: Random) {
  return pick<Prisma.EntryWhereInput>([
    {},
    {},
    { tenant: { in: [below(24), below(24), below(24)] } },
    { ratio: { gt: below(4) - 2 } },
    { OR: [{ level: 'low' }, { name: null }, { name: { contains: '$1' } }] },
    { lines: { some: { id: { gt: below(900) } } } },
    { id: -1 },
  ]);
}

const NUMBERS = { tenant: true, big: true, amount: true, ratio: true } as const;
const ORDERED = { ...NUMBERS, name: true, level: true, at: true } as const;
const AGGREGATES = {
  _count: { _all: true, name: true },
  _sum: { ...NUMBERS, big: true },
  _avg: NUMBERS,
  _min: ORDERED,
  _max: ORDERED,
} as const;

it.each(SHARD_COUNTS)('answers as one database does, over %i shards', async (count) => {
  await ledger.spreadOver(count);
  const across = acrossShards(clientOver(count)).entry;
  const random = seeded(count);
  for (let round = 0; round < 12; round++) {
    const [where, window] = [randomWhere(random), randomWindow(random)];
    const { asked, total } = randomOrder(random);
    const lines = { orderBy: { id: 'desc' as const }, take: 2 };
    const include = random.chance(0.3) ? { lines } : undefined;
    const args = { where, include, orderBy: orderOf(asked) };
    const exact = { ...args, orderBy: orderOf(total) };
    const same = (found: unknown, wanted: unknown) =>
      expect({ round, asked, found }).toEqual({ round, asked, found: wanted });

    same(
      await across.findMany({ ...args, ...window }),
      await whole.entry.findMany({ ...exact, ...window }),
    );
    same(await across.findFirst(args), await whole.entry.findFirst(exact));
    const all = await whole.entry.findMany(exact);
    const from = {
      cursor: random.chance(0.8) ? { id: all[random.below(all.length + 1)]?.id ?? -1 } : undefined,
      skip: random.below(3),
      take: random.pick([-9, -1, 4, 20]),
    };
    same(
      await across.findMany({ ...args, ...from }),
      await whole.entry.findMany({ ...exact, ...from }),
    );
    same(await across.count({ where, ...window }), await whole.entry.count({ where, ...window }));
    const totals = { where, ...AGGREGATES };
    same(await across.aggregate(totals), await whole.entry.aggregate(totals));

    const by = [...new Set([...asked.map(({ field }) => field), 'level'])];
    const groups = {
      ...totals,
      ...window,
      by,
      having: random.pick([
        undefined,
        { id: { _count: { gt: 1 } } },
        { ratio: { _avg: { lt: 1 } } },
      ]),
      orderBy: [
        ...random.pick([[], [{ _sum: { amount: 'desc' } }], [{ _max: { name: 'asc' } }]]),
        ...by.map((field) => ({ [field]: random.pick(['asc', 'desc']) })),
      ],
    } as never;
    same(await across.groupBy(groups), await whole.entry.groupBy(groups));
    if (round % 2) continue;
    same(await allPages((after) => across.page({ ...args, take: 23, after })), all);
    same(await collect(across.iterate(args, { batchSize: 11 })), all);
  }
});

describe('over three shards', () => {
  const prisma = clientOver(3);
  const across = acrossShards(prisma);
  beforeAll(() => ledger.spreadOver(3));

  it('looks up by id, and raises as Prisma does', async () => {
    const args = { where: { id: 7 }, include: { lines: true } };
    expect(await across.entry.findUnique(args)).toEqual(await whole.entry.findUnique(args));
    const failure = across.entry.findUniqueOrThrow({ where: { id: -1 } });
    await expect(failure).rejects.toThrow(Prisma.PrismaClientKnownRequestError);
    await expect(failure).rejects.toMatchObject({ code: 'P2025' });
  });

  it("goes on from a cursor's row that the filter leaves out", async () => {
    const args = { cursor: { id: 7 }, where: { tenant: 5 }, take: 3 };
    expect(await across.entry.findMany(args)).toEqual(await whole.entry.findMany(args));
  });

  it('does not choose between two rows that share an id', async () => {
    await ledger.query('s1', 'INSERT INTO entries (id, tenant) VALUES (999, 0)');
    await ledger.query('s3', 'INSERT INTO entries (id, tenant) VALUES (999, 2)');
    const outcomes = await Promise.allSettled([
      across.entry.findUnique({ where: { id: 999 } }),
      across.entry.findMany({ cursor: { id: 999 } }),
      across.entry.findUnique({ where: { id: 999, tenant: 2 } }),
    ]);
    for (const name of ['s1', 's3']) await ledger.query(name, 'DELETE FROM entries WHERE id = 999');
    expect(outcomes).toMatchObject([
      { reason: { message: expect.stringContaining('each of shards s1, s3') } },
      { reason: expect.any(UnsupportedQueryError) },
      { value: { tenant: 2 } },
    ]);
  });

  it('orders by a relation, and counts fields and relations', async () => {
    const byCount = {
      select: { name: true, _count: true },
      orderBy: [{ lines: { _count: 'desc' } }, { id: 'asc' }],
      take: 40,
    } satisfies Prisma.EntryFindManyArgs;
    expect(await across.entry.findMany(byCount)).toEqual(await whole.entry.findMany(byCount));
    const byParent = {
      orderBy: [{ entry: { name: 'asc' } }, { id: 'asc' }],
    } satisfies Prisma.LineFindManyArgs;
    expect(await across.line.findMany(byParent)).toEqual(await whole.line.findMany(byParent));
    const fields = { select: { _all: true, name: true } } as const;
    expect(await across.entry.count(fields)).toEqual(await whole.entry.count(fields));
  });

  it("keeps a client's extensions, and its types", async () => {
    const extended = prisma.$extends({
      result: { entry: { twice: { needs: { id: true }, compute: ({ id }) => id * 2 } } },
    });
    const { items } = await acrossShards(extended).entry.page({ take: 2, select: { twice: true } });
    expect(items.map(({ twice }): number => twice)).toEqual([2, 4]);
  });

  it('sees the writes of a transaction around it', async () => {
    const undone = transaction(async () => {
      await prisma.entry.create({ data: { id: 999, tenant: 1 } });
      expect(await across.entry.findMany({ orderBy: { name: 'asc' } })).toHaveLength(ROWS + 1);
      throw new Error('undo');
    });
    await expect(undone).rejects.toThrow('undo');
  });

  it('names a shard that fails in an aggregate', async () => {
    await ledger.query('s2', 'ALTER TABLE lines RENAME TO gone');
    const error = await across.line.aggregate({ _count: true }).catch((caught: unknown) => caught);
    await ledger.query('s2', 'ALTER TABLE gone RENAME TO lines');
    expect(error).toMatchObject({ shard: 's2', message: expect.stringContaining('"s2"') });
  });

  it("does not take an extension's own query for the call's", async () => {
    const extended = prisma.$extends({
      query: {
        entry: {
          $allOperations: async ({ args, query }) => {
            await prisma.line.findMany();
            return await query(args);
          },
        },
      },
    });
    const { entry } = acrossShards(extended);
    await expect(entry.findMany()).rejects.toThrow(UnsupportedQueryError);
    await expect(entry.aggregate({ _count: true })).rejects.toThrow(UnsupportedQueryError);
  });

  describe('with keys that span shards', () => {
    const where = { tenant: { in: [0, 1, 2, 3, 4, 5, 6, 7] } };
    const byRatio = [{ ratio: 'desc' }, { id: 'desc' }];
    const same = async (method: 'findMany' | 'count' | 'aggregate' | 'groupBy', args: object) => {
      const call = ({ entry }: typeof whole): unknown =>
        (entry[method] as (args: object) => unknown)({ where, ...args });
      expect(await call(clientOver(3))).toEqual(await call(whole));
    };

    it.each([
      { take: 0 },
      { take: 2.5, skip: 1.5 },
      { take: -4, skip: 2 },
      { take: 1e18 },
      { skip: 9 },
      { skip: 500 },
      { take: skip, skip, cursor: skip },
    ])('reads and totals the window %j', async (window) => {
      const args = { orderBy: byRatio, ...window };
      await same('findMany', args);
      await same('count', args);
      await same('count', { ...args, select: { _all: true, name: true } });
      await same('aggregate', { ...args, ...AGGREGATES });
      await same('groupBy', {
        ...window,
        cursor: skip,
        by: 'tenant',
        orderBy: { tenant: 'asc' },
        _count: true,
      });
    });

    it.each([{}, { take: 4, skip: 1 }, { take: -4 }, { cursor: { id: -1 } }])(
      'totals and tells rows apart from a cursor with %j',
      async (window) => {
        const { id } = await whole.entry.findFirstOrThrow({ where, skip: 12 });
        const args = { cursor: { id }, orderBy: { id: 'asc' }, ...window };
        await same('count', args);
        await same('aggregate', { ...args, ...AGGREGATES });
        await same('findMany', { ...args, distinct: 'name' });
      },
    );

    it.each([
      { distinct: 'level' },
      {
        distinct: ['level', 'flag'],
        take: 3,
        skip: 1,
        select: { lines: { orderBy: { id: 'asc' } } },
      },
      { distinct: ['amount'], take: -3 },
      { distinct: ['at', 'big'] },
      { distinct: [] },
    ])('keeps the first row of each value for %j', (args) =>
      same('findMany', { orderBy: byRatio, ...args }),
    );
  });

  it('refuses what it cannot do', async () => {
    for (const refused of [
      () => across.entry.page({ distinct: 'name', take: 2 }),
      () => across.entry.page({ cursor: { id: 1 }, take: 2 }),
      () => across.entry.page({ take: -1 }),
    ]) {
      await expect(refused()).rejects.toThrow(UnsupportedQueryError);
    }
    await expect(across.entry.count({ take: 'x' as never })).rejects.toThrow(ConfigurationError);
    await expect(across.entry.findFirst({ take: 2 })).rejects.toThrow(ConfigurationError);
    await expect(
      connectedTo({ shard: 's1', lock: true }, () => across.entry.findMany()),
    ).rejects.toThrow(ShardSwapProhibitedError);
  });
});
