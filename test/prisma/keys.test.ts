import { beforeAll, beforeEach, describe, expect, it } from '@jest/globals';
import {
  ConfigurationError,
  connectedTo,
  ConnectsTo,
  CrossDatabaseError,
  NoShardSelectedError,
  ReadOnlyError,
  ShardSwapProhibitedError,
  UnsupportedQueryError,
  WrongShardError,
  type Key,
} from 'connects-to';
import { acrossShards, createPrismaClient, using } from 'connects-to/prisma';
import { recordQueries } from 'connects-to/testing';
import { keyedClass, keysSuite, UNTOUCHED, useNotes, type Notes } from '../routing/keys-suite';
import { useShop, WRITERS } from '../support/shop';
import { Prisma, PrismaClient } from './generated/keyed/client';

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

const locked = <T>(fn: () => T) => connectedTo({ key: 1, lock: true }, fn);
const everywhere = (sql: string) => Promise.all(WRITERS.map((name) => shop.query(name, sql)));
/** Each shard's rows of a table, as `id:tenant`. */
const stored = async (table: string, tenant = 'tenant') =>
  (await everywhere(`SELECT concat(id, ':', ${tenant}) AS row FROM "${table}" ORDER BY id`)).map(
    (found) => found.map(({ row }) => String(row)).join(' '),
  );
const clientBy = (shardKey: string, shardBy: (key: Key) => string, defaultShard?: string) =>
  createPrismaClient(
    shop.handler,
    ConnectsTo({
      shards: { one: { writing: 'shard_one' }, two: { writing: 'shard_two' } },
      shardBy,
      shardKey,
      defaultShard,
    })(class Keyed {}),
    PrismaClient,
  );

describe('a key in a foreign key', () => {
  const { team, project, task } = prisma;
  const all = () => Promise.all(['Project', 'Task', 'Badge'].map((table) => stored(table)));
  const SEEDED = [
    ['', '1:1 4:4', ''],
    ['', '1:1 4:4', ''],
    ['', '1:1', ''],
  ];
  beforeAll(() =>
    everywhere(`
      CREATE TABLE "Team" (id int PRIMARY KEY, slug text);
      CREATE TABLE "Project" (id int PRIMARY KEY, data jsonb,
        tenant int DEFAULT 2 REFERENCES "Team" ON UPDATE CASCADE);
      CREATE TABLE "Task" (id int PRIMARY KEY, tenant int NOT NULL, "projectId" int);
      CREATE TABLE "Badge" (id int PRIMARY KEY, tenant int)`),
  );
  beforeEach(async () => {
    await everywhere(`
      DELETE FROM "Task"; DELETE FROM "Badge"; DELETE FROM "Project"; DELETE FROM "Team";
      INSERT INTO "Team" VALUES (1, 'a'), (2, 'b'), (4, 'd')`);
    await shop.query(
      'shard_one',
      `INSERT INTO "Project" (id, tenant) VALUES (1, 1), (4, 4);
       INSERT INTO "Task" VALUES (1, 1, 1), (4, 4, 4); INSERT INTO "Badge" VALUES (1, 1)`,
    );
  });
  const own = (tenant: number) => ({ own: { tenant, id: tenant } });
  const onTeam = (id: number, data: Prisma.TeamUpdateInput) => team.update({ where: { id }, data });
  const onProject = (data: Prisma.ProjectUpdateInput) => project.update({ where: own(1), data });
  const onTask = (data: Prisma.TaskUpdateInput) =>
    task.update({ where: { id: 1, tenant: 1 }, data });

  it('is read from a connect, a nested create or a parent', async () => {
    await project.create({
      data: { id: 5, team: { connect: { id: 2 } }, tasks: { create: { id: 5 } } },
    });
    await project.create({ data: { id: 6, team: { create: { id: 3 } } } });
    await team.create({ data: { id: 5, projects: { createMany: { data: [{ id: 7 }] } } } });
    await onTeam(4, { projects: { create: { id: 8, tasks: { create: { id: 8 } } } } });
    await task.create({ data: { id: 9, project: { connect: own(1) } } });

    expect(await stored('Project')).toEqual(['6:3', '1:1 4:4 8:4', '5:2 7:5']);
    expect(await stored('Task')).toEqual(['', '1:1 4:4 8:4 9:1', '5:2']);
  });

  it('lets rows of one key be linked, and changed through a relation', async () => {
    await onProject({ team: { connect: { id: 1 } }, tasks: { connect: { id: 1, tenant: 1 } } });
    await onTask({ project: { update: { data: { data: { tenant: 4 } } } } });
    await onTeam(1, { id: 1, projects: { updateMany: { where: {}, data: { data: 1 } } } });

    expect(await all()).toEqual(SEEDED);
  });

  it('is seen in a named compound unique, and in a filter on its relation', async () => {
    expect(await project.findUnique({ where: own(4) })).toMatchObject({ id: 4 });
    expect(await project.findMany({ where: { team: { is: { id: 4 } } } })).toMatchObject([
      { id: 4 },
    ]);
    await project.delete({ where: own(4) });

    expect(await stored('Project')).toEqual(['', '1:1', '']);
  });

  it.each<[string, () => PromiseLike<unknown>]>([
    ['connect', () => onProject({ team: { connect: { id: 4 } } })],
    ['connect by another unique', () => onProject({ team: { connect: { slug: 'd' } } })],
    ['connect of a compound key', () => onTask({ project: { connect: { id: 4 } } })],
    ['create', () => onProject({ team: { create: { id: 7 } } })],
    [
      'connectOrCreate',
      () => onProject({ team: { connectOrCreate: { where: { id: 4 }, create: { id: 1 } } } }),
    ],
    ['disconnect', () => onProject({ team: { disconnect: true } })],
    ['delete of the parent', () => onProject({ team: { delete: true } })],
    ["the parent's connect", () => onTeam(1, { projects: { connect: { id: 4 } } })],
    ["the parent's set", () => onTeam(1, { projects: { set: [] } })],
    ["the parent's disconnect", () => onTeam(1, { projects: { disconnect: own(1) } })],
    ['a one-to-one that is replaced', () => onTeam(1, { badge: { create: { id: 2 } } })],
    ['a cascade', () => onTeam(1, { id: 7 })],
    ['a nested cascade', () => onProject({ team: { update: { id: 7 } } })],
    [
      'an update beside a column named data',
      () => onTask({ project: { update: { data: {}, tenant: 4 } } }),
    ],
  ])('is not changed by %s', async (_name, call) => {
    await expect(connectedTo({ shard: 'one' }, call)).rejects.toThrow(WrongShardError);

    expect(await all()).toEqual(SEEDED);
  });

  it.each<[string, () => PromiseLike<unknown>]>([
    ['a connect', () => project.create({ data: { id: 5, team: { connect: { id: 4 } } } })],
    ['a create under a keyless parent', () => onTeam(4, { projects: { create: { id: 5 } } })],
    ['a delete under a keyless parent', () => onTeam(4, { projects: { deleteMany: {} } })],
    ['a read under a keyless parent', () => team.findUnique({ where: { id: 4 } }).projects()],
    ['a named compound unique', () => project.delete({ where: own(4) })],
  ])('does not pass a locked key by %s', async (_name, call) => {
    await expect(locked(call)).rejects.toThrow(WrongShardError);

    expect(await all()).toEqual(SEEDED);
  });

  it.each<[string, () => PromiseLike<unknown>]>([
    ['left to its default', () => project.create({ data: { id: 5 } })],
    ['null', () => project.create({ data: { id: 5, tenant: null } })],
    [
      'missing from one of many',
      () => project.createMany({ data: [{ id: 5, tenant: 1 }, { id: 6 }] }),
    ],
    [
      'missing from an upsert',
      () => project.upsert({ where: { id: 5, tenant: 1 }, create: { id: 5 }, update: {} }),
    ],
    [
      'behind a connect',
      () => project.create({ data: { id: 5, team: { connect: { slug: 'b' } } } }),
    ],
    [
      'behind its parent',
      () => team.update({ where: { slug: 'b' }, data: { projects: { create: { id: 5 } } } }),
    ],
  ])('refuses a new row whose key is %s, though a shard is chosen', async (_name, call) => {
    await expect(connectedTo({ shard: 'one' }, call)).rejects.toThrow(NoShardSelectedError);

    expect(await all()).toEqual(SEEDED);
  });

  it("takes a new row's key from a query extension", async () => {
    const filling = prisma.$extends({
      query: {
        project: { create: ({ args, query }) => query({ data: { id: args.data.id, tenant: 2 } }) },
      },
    });
    await filling.project.create({ data: { id: 5 } });
    const call = filling.project.create({ data: { id: 6 } });

    await expect(locked(() => call)).rejects.toThrow(WrongShardError);
    expect(await stored('Project')).toEqual(['', '1:1 4:4', '5:2']);
  });
});

describe('the spellings of a key', () => {
  const AT = '2024-03-01T00:00:00.000Z';
  const UUID = 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11';
  /** Only this very key lives on `two`. */
  const typedBy = (field: string, text = '') =>
    clientBy(field, (key) =>
      (typeof key === 'object' ? key.toISOString() : String(key)) === text ? 'two' : 'one',
    );
  beforeAll(() =>
    everywhere(`CREATE EXTENSION IF NOT EXISTS citext;
      CREATE TABLE "Typed" (id int, name citext, at timestamptz(3), day date, second timestamp(0),
      big bigint, amount numeric, uuid uuid, code char(4), word text, seen timestamp)`),
  );
  beforeEach(() => everywhere('DELETE FROM "Typed"'));

  it.each<[string, string, unknown[]]>([
    ['at', AT, [new Date(AT), '2024-03-01T00:00:00Z', '2024-03-01T02:00:00.000000+02:00']],
    ['second', AT, [new Date(AT), '2024-03-01T02:00:00+02:00']],
    ['day', AT, [new Date(AT), '2024-02-29T22:00:00-02:00']],
    ['big', '3', [3, 3n, '03', '+3']],
    ['amount', '3', [3, '3.0', new Prisma.Decimal('3.00')]],
    ['uuid', UUID, [UUID.toUpperCase(), UUID.replaceAll('-', '')]],
    ['code', 'ab', ['ab', 'ab  ']],
    ['name', 'acme', ['acme', 'Acme']],
    ['word', '03', ['03']],
  ])('are one key in %s', async (field, text, values) => {
    const client = typedBy(field, text);
    for (const [id, value] of values.entries())
      await client.typed.create({ data: { id, [field]: value } });

    expect(await everywhere(`SELECT count(*)::int AS n FROM "Typed" GROUP BY ${field}`)).toEqual([
      [],
      [],
      [{ n: values.length }],
    ]);
    for (const value of values) {
      const where = { [field]: { in: [value] } };
      expect(await client.typed.count({ where })).toBe(values.length);
      expect(await acrossShards(client).typed.count({ where })).toBe(values.length);
    }
  });

  it.each<[string, unknown]>([
    ['at', '2024-03-01T00:00:00.0006Z'],
    ['day', new Date('2024-03-01T12:00:00Z')],
    ['second', new Date('2024-03-01T12:00:00.6Z')],
    ['amount', '3e0'],
  ])('are refused where %s might store %j as another', async (field, value) => {
    await expect(typedBy(field).typed.create({ data: { id: 1, [field]: value } })).rejects.toThrow(
      ConfigurationError,
    );
    expect(await stored('Typed', 'big')).toEqual(['', '', '']);
  });

  it('refuses a key that Prisma changes on every update', () => {
    expect(() => typedBy('seen')).toThrow(ConfigurationError);
  });
});

describe('a locked key', () => {
  const where = { tenant: 4 };
  const mine = { id: 11, tenant: 1 };
  const onReplies = (replies: Prisma.NoteUpdateManyWithoutParentNestedInput) =>
    prisma.note.update({ where: mine, data: { text: 'x', replies } });

  it.each<[string, () => PromiseLike<unknown>]>([
    ['updateMany', () => onReplies({ updateMany: { where, data: { text: 'x' } } })],
    ['deleteMany', () => onReplies({ deleteMany: where })],
    ['connect', () => onReplies({ connect: { id: 1, ...where } })],
    ['set', () => onReplies({ set: [{ tenant_id: { id: 1, ...where } }] })],
    ['include', () => prisma.note.findMany({ include: { replies: { where } } })],
    [
      'count',
      () => prisma.note.findMany({ select: { _count: { select: { replies: { where } } } } }),
    ],
    ['fluent call', () => prisma.note.findUnique({ where: mine }).replies({ where })],
    [
      'relation filter',
      () => prisma.note.deleteMany({ where: { OR: [{ replies: { some: where } }] } }),
    ],
    ['cursor', () => prisma.note.findMany({ cursor: { id: 1, ...where } })],
  ])('refuses another in the filter of a %s', async (_name, call) => {
    await expect(locked(call)).rejects.toThrow(WrongShardError);
    expect(await rows()).toEqual(UNTOUCHED);
  });

  it('holds for a call that was made outside it', async () => {
    const spanning = prisma.note.findMany({ where: { tenant: { in: [1, 2] } } });
    for (const call of [add(1, 4), add(1, 2), find(2), spanning])
      await expect(locked(async () => await call)).rejects.toThrow(WrongShardError);
    const [inArray, offShard, allowed] = [add(1, 4), add(1, 2), add(2, 1)];
    await expect(locked(() => prisma.$transaction([inArray]))).rejects.toThrow(WrongShardError);
    await expect(connectedTo({ shard: 'one', lock: true }, () => offShard)).rejects.toThrow(
      WrongShardError,
    );
    await locked(() => allowed);

    expect(await rows()).toEqual(['10:0', '2:1 11:1', '12:2']);
  });

  it('holds for its own call in an array that began with another', async () => {
    const [inside] = await locked(() => [add(2, 4)]);
    const first = using(prisma, { shard: 'one' }).note.create({ data: { id: 1, tenant: 4 } });

    await expect(prisma.$transaction([first, inside!])).rejects.toThrow(WrongShardError);
    expect(await rows()).toEqual(UNTOUCHED);
  });
});

describe('$transaction([...])', () => {
  it("does not lend one call's shard to a call that names no key", async () => {
    await expect(prisma.$transaction([add(1, 1), prisma.note.deleteMany()])).rejects.toThrow(
      NoShardSelectedError,
    );
    const client = clientBy('tenant', () => 'one', 'two');
    await expect(
      client.$transaction([
        client.note.create({ data: { id: 1, tenant: 1 } }),
        client.note.deleteMany(),
      ]),
    ).rejects.toThrow(CrossDatabaseError);

    expect(await rows()).toEqual(UNTOUCHED);
  });

  it('takes along raw SQL, and a filter that fits no row', async () => {
    await prisma.$transaction([
      prisma.$executeRaw`DELETE FROM notes`,
      prisma.note.deleteMany({ where: { tenant: { in: [] } } }),
      prisma.note.createMany({ data: [] }),
      add(1, 2),
    ]);

    expect(await rows()).toEqual(['10:0', '11:1', '1:2']);
  });

  it("keeps its client's binding", async () => {
    const [reading, two] = [using(prisma, { role: 'reading' }), using(prisma, { shard: 'two' })];
    const remove = (route: { shard?: string; role?: string }) =>
      using(prisma, route).note.deleteMany();

    await expect(reading.$transaction([add(1, 1)])).rejects.toThrow(ReadOnlyError);
    await expect(two.$transaction([add(1, 1)])).rejects.toThrow(WrongShardError);
    await expect(two.$transaction([remove({ shard: 'one' })])).rejects.toThrow(CrossDatabaseError);
    await expect(reading.$transaction([remove({ role: 'writing' })])).rejects.toThrow(
      UnsupportedQueryError,
    );
    await two.$transaction([
      prisma.note.deleteMany(),
      two.note.create({ data: { id: 1, tenant: 2 } }),
    ]);
    expect(await rows()).toEqual(['10:0', '11:1', '1:2']);
  });
});

describe.each([false, true])(
  'a read of several keys, with a shardBy that is async: %s',
  (isAsync) => {
    const client = createPrismaClient(shop.handler, keyedClass(isAsync), PrismaClient);
    const first = (...tenants: number[]) =>
      client.note.findFirst({ where: { tenant: { in: tenants } } });

    it('is an ordinary call while they share a shard', async () => {
      expect(await first(1, 7).replies()).toEqual([]);
      expect(await client.$transaction([first(2, 5)])).toMatchObject([{ id: 12 }]);
    });

    it('says why it cannot be followed, or join a transaction, when they do not', async () => {
      await expect(first(1, 2).replies()).rejects.toThrow(UnsupportedQueryError);
      await expect(client.$transaction([first(1, 2)])).rejects.toThrow(CrossDatabaseError);
      await expect(
        client.$transaction((tx) => tx.note.count({ where: { tenant: { in: [1, 2] } } })),
      ).rejects.toThrow(UnsupportedQueryError);
    });
  },
);
