import { afterEach, beforeEach, expect, it } from '@jest/globals';
import {
  afterCommit,
  connectedTo,
  CrossDatabaseError,
  ReadOnlyError,
  transaction,
  whilePreventingWrites,
} from 'connects-to';
import { beginSandbox, recordQueries, type Sandbox } from 'connects-to/testing';
import { usePrisma } from '../prisma/shop';
import { gate } from '../support/gate';
import { useTypeormShop } from '../typeorm/shop';

const shop = useTypeormShop();
const { orders, users, dataSource } = shop;
const { prisma } = usePrisma(shop);
const inOne = <T>(work: () => T) => connectedTo({ shard: 'one' }, work);
const ids = async () =>
  (await inOne(() => orders.find({ order: { id: 'ASC' } }))).map(({ id }) => id);
const fail = () => Promise.reject(new Error('no'));

let sandbox: Sandbox;
beforeEach(() => {
  sandbox = beginSandbox(shop.handler);
});
afterEach(() => sandbox.rollback());

it('undoes the writes of every database, and commits none meanwhile', async () => {
  await users.save({ id: 1 });
  await inOne(() => transaction(() => prisma.order.create({ data: { id: 1 } })));
  await connectedTo({ shard: 'two' }, () => orders.save({ id: 2 }));
  expect([await users.count(), await ids(), await shop.rows()]).toEqual([1, [1], []]);

  await sandbox.rollback();

  expect([await users.count(), await ids(), await shop.rows()]).toEqual([0, [], []]);
  expect(shop.handler.hasActiveConnections()).toBe(false);
});

it("lets replicas read the test's rows, and records them as replicas", async () => {
  await users.save({ id: 1 });

  const sent = await recordQueries(async () => {
    expect(await connectedTo({ role: 'reading' }, () => users.count())).toBe(1);
  });

  expect(sent).toMatchObject([
    { database: 'primary_replica', replica: true, role: 'reading', shard: undefined },
  ]);
});

it('keeps the guards, and survives errors', async () => {
  await users.insert({ id: 1 });

  await expect(users.insert({ id: 1 })).rejects.toMatchObject({ code: '23505' });
  await expect(
    whilePreventingWrites(() => users.query("SELECT add_row('users', 2)")),
  ).rejects.toThrow(ReadOnlyError);
  await expect(
    inOne(() => transaction(() => users.insert({ id: 3 }).then(() => orders.insert({ id: 3 })))),
  ).rejects.toThrow(CrossDatabaseError);
  await expect(transaction(() => users.insert({ id: 1 }).catch(() => {}))).rejects.toMatchObject({
    code: 'TRANSACTION_ABORTED',
  });
  await users.insert({ id: 4 });
  expect(await users.count()).toBe(2);
});

it("commits and rolls back the app's transactions, nested and at once", async () => {
  const committed: number[] = [];
  const place = (id: number) =>
    transaction(async () => {
      await orders.save({ id });
      await afterCommit(() => committed.push(id));
      await transaction(() => orders.insert({ id: id + 10 }).then(fail)).catch(() => {});
      if (id % 2) await fail();
    });

  await inOne(() => Promise.allSettled([1, 2, 3, 4].map(place)));

  expect([await ids(), committed.sort((a, b) => a - b)]).toEqual([
    [2, 4],
    [2, 4],
  ]);
});

it('does not hang on work beside an open transaction', async () => {
  await inOne(() =>
    dataSource.transaction(async (manager) => {
      await manager.insert(shop.Order, { id: 1 });
      await orders.save({ id: 2 });
      await transaction(() => orders.insert({ id: 3 }), { requiresNew: true });
    }),
  );

  expect(await ids()).toEqual([1, 2, 3]);
});

it('keeps what was committed beside a transaction that only read there', async () => {
  await inOne(() =>
    transaction(async () => {
      await users.count();
      await transaction(() => users.insert({ id: 1 }), { requiresNew: true });
      await orders.insert({ id: 1 });
    }),
  );

  expect(await users.count()).toBe(1);
});

it('commits nothing of a block that outlives it', async () => {
  const later = gate();
  const late = inOne(() => later.opened.then(() => orders.insert({ id: 1 })));
  await sandbox.rollback();
  later.open();

  await expect(late).rejects.toMatchObject({ code: 'TRANSACTION_CLOSED' });
  expect(await shop.rows()).toEqual([]);
});

it('is one at a time', () => {
  expect(() => beginSandbox(shop.handler)).toThrow('in a sandbox already');
});
