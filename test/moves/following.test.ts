import { describe, expect, it } from '@jest/globals';
import { connectedTo, TenantMovedError, transaction, withSession } from 'connects-to';
import * as prisma from 'connects-to/prisma';
import { cleanUpMoves } from 'connects-to/tasks';
import * as typeorm from 'connects-to/typeorm';
import { Column, Entity, In, PrimaryColumn } from 'typeorm';
import { startProxy } from '../cluster';
import { PrismaClient } from '../prisma/generated/keyed/client';
import { gate } from '../support/gate';
import { until } from '../support/until';
import { useMoves } from './app';

const { newProcess, query, ids, servers } = useMoves({ replica: true });

type Process = ReturnType<typeof newProcess>;

async function typeormIn({ handler, Tenant }: Process) {
  @Entity('notes')
  class Note extends Tenant {
    @PrimaryColumn() id!: number;
    @Column() tenant!: number;
    @Column() text!: string;
  }
  const notes = (
    await typeorm.createDataSource(handler, { entities: [Note] }).initialize()
  ).getRepository(Note);
  const all = typeorm.acrossShards(notes);
  const order = { id: 'ASC' } as const;
  return {
    notes,
    insert: (id: number, tenant: number): PromiseLike<unknown> => notes.insert({ id, tenant }),
    add: (id: number, tenant: number): PromiseLike<unknown> => notes.save({ id, tenant }),
    of: (...tenants: number[]) => notes.find({ where: { tenant: In(tenants) }, order }),
    byId: (id: number, tenant: number) => notes.findOneBy({ id, tenant }),
    all: () => all.find({ order }),
    iterate: () => all.iterate({ order }, { batchSize: 1 }),
    totals: async () => [
      await all.count(),
      await all.sum('id'),
      await all.countBy([{ id: 11 }, { id: 31 }]),
    ],
  };
}

function prismaIn({ handler, Tenant }: Process) {
  const client = prisma.createPrismaClient(handler, Tenant, PrismaClient);
  const all = prisma.acrossShards(client).note;
  const orderBy = { id: 'asc' } as const;
  return Promise.resolve({
    insert: (id: number, tenant: number): PromiseLike<unknown> =>
      client.note.createMany({ data: { id, tenant } }),
    add: (id: number, tenant: number): PromiseLike<unknown> =>
      client.note.create({ data: { id, tenant } }),
    of: (...tenants: number[]) =>
      client.note.findMany({ where: { tenant: { in: tenants } }, orderBy }),
    byId: (id: number, tenant: number) =>
      client.note.findUnique({ where: { tenant_id: { id, tenant } } }),
    all: () => all.findMany({ orderBy, include: { replies: true } }),
    iterate: () => all.iterate({ orderBy }, { batchSize: 1 }),
    totals: async () => [
      await all.count(),
      (await all.aggregate({ _sum: { id: true } }))._sum.id,
      await all.count({ where: { OR: [{ id: 11 }, { id: 31 }] } }),
    ],
  });
}

const idsIn = async (rows: PromiseLike<{ id: number }[]>) => (await rows).map(({ id }) => id);
const ALL = [11, 12, 21, 22, 31, 32];

describe.each([
  ['TypeORM', typeormIn],
  ['Prisma', prismaIn],
])('%s', (_, ormIn) => {
  it('reads behind a closed fence, and a write waits and lands on the new shard', async () => {
    const [mover, app] = [
      newProcess(),
      await ormIn(newProcess({}, { all: { checkout_timeout: 25 } })),
    ];
    await mover.moveUntil('switch', 1, 'two', { offline: true });

    const writes = [
      app.add(13, 1),
      connectedTo({ key: 1, lock: true }, () => transaction(() => app.insert(14, 1))),
    ].map((write) => write.then(() => 'done'));
    expect(await idsIn(app.of(1))).toEqual([11, 12]);
    await app.add(23, 2);
    await mover.move(1, 'two', { offline: true });

    expect(await Promise.all(writes)).toEqual(['done', 'done']);
    expect([await ids('one'), await ids('two')]).toEqual([
      [11, 12, 21, 22, 23],
      [11, 12, 13, 14, 31, 32],
    ]);
  });

  it('tells a transaction that has read the old shard to try again', async () => {
    const app = await ormIn(newProcess());
    const attempt = connectedTo({ key: 1 }, () =>
      transaction(async () => {
        await app.of(1);
        await newProcess().move(1, 'two');
        await app.add(13, 1);
      }),
    );

    await expect(attempt).rejects.toThrow(TenantMovedError);
    expect([await ids('one'), await ids('two')]).toEqual([
      [11, 12, 21, 22],
      [11, 12, 31, 32],
    ]);
  });

  it('never uses the old copy, though it cannot reach the directory', async () => {
    const proxy = await startProxy(servers.primary);
    const app = await ormIn(newProcess({}, { directory: { port: proxy.port } }));
    await Promise.all([app.of(1), app.of(2)]);
    await proxy.close();
    const { move, handler, Tenant } = newProcess();
    await move(1, 'two', { offline: true });

    for (const isCleaned of [false, true]) {
      if (isCleaned) await cleanUpMoves(handler, Tenant);
      const unavailable = { code: 'DATABASE_UNAVAILABLE' };
      await expect(app.add(13, 1)).rejects.toMatchObject(unavailable);
      await expect(connectedTo({ role: 'reading' }, () => app.of(1))).rejects.toMatchObject(
        unavailable,
      );
      await expect(app.of(2, 1)).rejects.toMatchObject(unavailable);
      await expect(connectedTo({ shard: 'one' }, () => app.of(1))).rejects.toMatchObject(
        unavailable,
      );
      const together = await Promise.allSettled([app.byId(21, 2), app.byId(11, 1)]);
      expect(together).toMatchObject([{ value: { id: 21 } }, { reason: unavailable }]);
    }
  });

  it('counts each row once across shards, at every step', async () => {
    const [mover, app] = [newProcess(), await ormIn(newProcess())];
    const check = async (expected: number[]) => {
      expect(await idsIn(app.all())).toEqual(expected);
      expect(await app.totals()).toEqual([expected.length, expected.reduce((a, b) => a + b), 2]);
      expect(await idsIn(app.of(1, 3))).toEqual(expected.filter((id) => id < 20 || id > 30));
    };

    await mover.moveUntil('switch', 1, 'three');
    expect(await ids('three')).toEqual([11, 12]);
    await check(ALL);
    await mover.move(1, 'three');
    await app.add(13, 1);
    await check([11, 12, 13, ...ALL.slice(2)]);
    await cleanUpMoves(mover.handler, mover.Tenant);
    await check([11, 12, 13, ...ALL.slice(2)]);
  });

  it('iterates over each row once while a tenant moves, and raises if its rows are cleaned up', async () => {
    const [mover, app] = [newProcess(), await ormIn(newProcess())];
    await query('three', 'INSERT INTO notes VALUES (1, 4), (2, 4), (3, 4), (4, 4)');
    const [whole, cut] = [app.iterate(), app.iterate()];
    await Promise.all([whole.next(), cut.next()]);
    const rest = async (rows: AsyncIterable<{ id: number }>) => {
      const seen = [];
      for await (const { id } of rows) seen.push(id);
      return seen;
    };

    await mover.move(2, 'three', { offline: true });
    expect(await rest(whole)).toEqual([2, 3, 4, ...ALL]);
    await cleanUpMoves(mover.handler, mover.Tenant);
    await expect(rest(cut)).rejects.toThrow(TenantMovedError);
  });
});

it('saves an entity that was loaded before the move on the new shard', async () => {
  const { notes } = await typeormIn(newProcess());
  const [first, second] = await notes.find({ where: { tenant: 1 }, order: { id: 'ASC' } });
  await newProcess().move(1, 'two', { offline: true });

  await notes.save(Object.assign(first!, { text: 'new' }));
  await connectedTo({ key: 1 }, () => notes.save(Object.assign(second!, { text: 'new' })));
  expect(await query('two', "SELECT id FROM notes WHERE text = 'new' ORDER BY 1")).toEqual([
    { id: 11 },
    { id: 12 },
  ]);
});

it('reads its own writes, and the whole tenant, while no replica has the move', async () => {
  const app = await typeormIn(newProcess());
  const read = <T>(fn: () => T) => connectedTo({ role: 'reading' }, fn);
  await servers.replica.pauseReplay();
  try {
    await withSession(async () => {
      await app.add(13, 1);
      await newProcess().move(1, 'two');
      expect(await read(() => idsIn(app.of(1)))).toEqual([11, 12, 13]);
    });
    expect(await read(() => idsIn(app.of(1)))).toEqual([11, 12, 13]);
    expect(await read(() => idsIn(app.all()))).toEqual([11, 12, 13, ...ALL.slice(2)]);
  } finally {
    await servers.replica.resumeReplay();
  }
});

it('sends to the new shard what waited for a connection while the old was cleaned up', async () => {
  const { pool } = newProcess({}, { one: { pool: 1, checkout_timeout: 25 } });
  const [began, done] = [gate(), gate()];
  const holder = connectedTo({ key: 2 }, () =>
    transaction(async () => {
      await pool.query('SELECT 1');
      began.open();
      await done.opened;
    }),
  );
  await began.opened;
  const { move, handler, Tenant } = newProcess();
  const read = connectedTo({ key: 1 }, () => pool.query('SELECT id FROM notes WHERE id < 13'));
  const add = (id: number) =>
    connectedTo({ key: 1 }, () => pool.query('INSERT INTO notes VALUES ($1, 1)', [id]));
  const writes = [add(13), transaction(() => add(14))];
  await move(1, 'two', { offline: true });
  await cleanUpMoves(handler, Tenant);
  done.open();

  expect((await read).rows).toHaveLength(2);
  await Promise.all([holder, ...writes]);
  expect(await ids('two')).toEqual([11, 12, 13, 14, 31, 32]);
});

it('raises for a client that has set something on the shard that its tenant has left', async () => {
  const { pool, move } = newProcess();
  const client = await pool.connect();
  const under = (sql: string) => connectedTo({ key: 1 }, () => client.query(sql));
  try {
    await under("SET app.viewer = 'ann'");

    await move(1, 'two', { offline: true });

    await expect(under("INSERT INTO notes VALUES (13, 1, 'c')")).rejects.toThrow(
      'needs another connection',
    );
  } finally {
    client.release();
  }
  expect(await query('two', 'SELECT FROM notes WHERE id = 13')).toEqual([]);
});

it('gives up on a fence that stays closed, and says how to go on', async () => {
  const { moveUntil, pool } = newProcess({}, { one: { checkout_timeout: 0.5 } });
  await moveUntil('verify', 1, 'two', { offline: true });
  const write = () => pool.query('INSERT INTO notes VALUES (13, 1)');

  await expect(connectedTo({ key: 1 }, write)).rejects.toThrow('run tenants:move again');
  await expect(connectedTo({ shard: 'one' }, write)).rejects.toThrow(TenantMovedError);
});

it('asks no fence for a key that is not moving', async () => {
  await newProcess({ ttl: 60 }).directory.install();
  const { pool, handler } = newProcess({ ttl: 60 });
  await connectedTo({ key: 1 }, () => pool.query('SELECT 1'));
  const names = () => handler.connectionPoolList().map(({ name }) => name);
  expect(names()).not.toContain('one (fences)');

  await query('directory', "UPDATE connects_to.keys SET moving = 'leaving'");
  await until(async () => {
    await connectedTo({ key: 1 }, () => pool.query('SELECT 1'));
    return names().includes('one (fences)');
  });
});
