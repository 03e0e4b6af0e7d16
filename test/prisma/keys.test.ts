import { expect, it } from '@jest/globals';
import {
  connectedTo,
  CrossDatabaseError,
  ShardSwapProhibitedError,
  WrongShardError,
} from 'connects-to';
import { createPrismaClient, using } from 'connects-to/prisma';
import { recordQueries } from 'connects-to/testing';
import { keyedClass, keysSuite, UNTOUCHED, useNotes, type Notes } from '../routing/keys-suite';
import { useShop } from '../support/shop';
import { PrismaClient, type Prisma } from './generated/keyed/client';

const shop = useShop();
const rows = useNotes(shop);

function notesOf(client: PrismaClient): Notes {
  const ids = async (where: Prisma.NoteWhereInput) =>
    (await client.note.findMany({ where, orderBy: { id: 'asc' } })).map(({ id }) => id);
  const of = (tenants: number[]) =>
    tenants.length === 0 ? {} : { tenant: tenants.length > 1 ? { in: tenants } : tenants[0] };
  return {
    add: (...all) => client.note.createMany({ data: all.map(([id, tenant]) => ({ id, tenant })) }),
    ids: (...tenants) => ids(of(tenants)),
    idsOfEither: (a, b) =>
      ids({
        OR: [
          { AND: [{ tenant: { equals: a } }, { id: { gt: 0 } }] },
          b === undefined ? { id: 1 } : { tenant: b },
        ],
      }),
    count: async (...tenants) => await client.note.count({ where: of(tenants) }),
    update: (tenants, data) => client.note.updateMany({ where: of(tenants), data }),
    remove: (...tenants) => client.note.deleteMany({ where: of(tenants) }),
    using: (route) => notesOf(using(client, route)),
  };
}

keysSuite(rows, (Keyed) => notesOf(createPrismaClient(shop.handler, Keyed, PrismaClient)));

const prisma = createPrismaClient(shop.handler, keyedClass(false), PrismaClient);
const find = (tenant: number) =>
  prisma.note.findUnique({ where: { tenant_id: { tenant, id: tenant + 10 } } });
const add = (id: number, tenant: number) => prisma.note.create({ data: { id, tenant } });

it('batches look-ups by a compound key for each shard', async () => {
  const sent = await recordQueries(async () => {
    expect((await Promise.all([1, 2, 1, 2].map(find))).map((note) => note?.id)).toEqual([
      11, 12, 11, 12,
    ]);
  });

  expect(sent).toHaveLength(2);
});

it('never lets a call past its lock in the batch of another', async () => {
  const byId = () => prisma.note.findUnique({ where: { id: 12 } });
  const [free, locked] = await Promise.allSettled([
    connectedTo({ key: 2 }, byId),
    connectedTo({ shard: 'one', lock: true }, () => connectedTo({ key: 2 }, byId)),
  ]);

  expect([free, locked]).toMatchObject([
    { value: { id: 12 } },
    { reason: expect.any(ShardSwapProhibitedError) },
  ]);
});

it('sees the keys of nested writes and of arrays', async () => {
  await expect(
    prisma.note.create({ data: { id: 1, tenant: 1, replies: { create: [{ id: 2, tenant: 2 }] } } }),
  ).rejects.toThrow(CrossDatabaseError);
  await expect(
    prisma.note.update({
      where: { id: 11, tenant: 1 },
      data: { replies: { updateMany: { where: {}, data: { tenant: { increment: 3 } } } } },
    }),
  ).rejects.toThrow(WrongShardError);
  await expect(prisma.$transaction([add(1, 1), add(2, 2)])).rejects.toThrow(CrossDatabaseError);
  await expect(
    prisma.$transaction((tx) =>
      Promise.all([1, 2].map((id) => tx.note.create({ data: { id, tenant: id } }))),
    ),
  ).rejects.toThrow(CrossDatabaseError);
  expect(await rows()).toEqual(UNTOUCHED);

  await prisma.$transaction([add(1, 1), add(2, 4)]);
  await prisma.note.upsert({ where: { id: 3 }, create: { id: 3, tenant: 2 }, update: {} });
  expect(await rows()).toEqual(['10:0', '1:1 2:4 11:1', '3:2 12:2']);
});
