import { expect, it } from '@jest/globals';
import { makeTypedQueryFactory, type TypedSql } from '@prisma/client/runtime/client';
import { connectedTo, NoShardSelectedError, ReadOnlyError, transaction } from 'connects-to';
import { createPrismaClient } from 'connects-to/prisma';
import { PLACE, useShop } from '../support/shop';
import { PrismaClient } from './generated/typed-sql/client';

/** What `prisma generate --sql` writes for a file of SQL. That command needs the native engine. */
const typed = <Values extends unknown[], Row>(sql: string) =>
  makeTypedQueryFactory(sql) as (...values: Values) => TypedSql<Values, Row>;

const whereAmI = typed<[], { place: string }>(`SELECT ${PLACE}`);
const addOrder = typed<[id: number], { id: number }>(
  'INSERT INTO orders (id) VALUES ($1) RETURNING id',
);

const shop = useShop();
const prisma = createPrismaClient(shop.handler, shop.ShardRecord, PrismaClient);

const place = async () => (await prisma.$queryRawTyped(whereAmI()))[0]?.place;
const add = (id: number) => prisma.$queryRawTyped(addOrder(id));

it('reads from the shard and role of each block in one tick', async () => {
  const places = await Promise.all([
    connectedTo({ shard: 'one' }, place),
    connectedTo({ shard: 'two' }, place),
    connectedTo({ shard: 'one', role: 'reading' }, place),
  ]);

  expect(places).toEqual(['shard_one', 'shard_two', 'shard_one replica']);
});

it('writes where it was made, though awaited after its block', async () => {
  const { lazy } = await connectedTo({ shard: 'two' }, () => ({ lazy: add(1) }));

  expect(await lazy).toEqual([{ id: 1 }]);
  expect(await shop.rows()).toEqual(['shard_two.orders#1']);
});

it('is refused a write while reading, and anything with no shard', async () => {
  await expect(connectedTo({ shard: 'two', role: 'reading' }, () => add(1))).rejects.toThrow(
    ReadOnlyError,
  );
  await expect(place()).rejects.toThrow(NoShardSelectedError);

  expect(await shop.rows()).toEqual([]);
});

it("runs in both forms of Prisma's transaction", async () => {
  await connectedTo({ shard: 'one' }, () => prisma.$transaction([add(1), add(2)]));
  await connectedTo({ shard: 'two' }, () =>
    prisma.$transaction((tx) => tx.$queryRawTyped(addOrder(3))),
  );

  expect(await shop.rows()).toEqual([
    'shard_one.orders#1',
    'shard_one.orders#2',
    'shard_two.orders#3',
  ]);
});

it('rolls back with the ambient transaction', async () => {
  const declined = connectedTo({ shard: 'two' }, () =>
    transaction(async () => {
      await add(1);
      throw new Error(`Declined ${await prisma.order.count()} order`);
    }),
  );

  await expect(declined).rejects.toThrow('Declined 1 order');
  expect(await shop.rows()).toEqual([]);
});
