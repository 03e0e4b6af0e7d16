import { describe, expect, it } from '@jest/globals';
import {
  captureContext,
  ConfigurationError,
  connectedTo,
  ConnectsTo,
  currentRole,
  currentShard,
  ShardSwapProhibitedError,
  withSession,
  writeToken,
} from 'connects-to';
import { createPrismaClient } from 'connects-to/prisma';
import { PrismaClient } from '../prisma/generated/global';
import { gate } from '../support/gate';
import { usePausedReplica } from '../support/paused-replica';

const db = usePausedReplica();
const write = () => db.pool.query('INSERT INTO users VALUES (1)');
const rows = (options = {}) =>
  connectedTo(
    { role: 'reading', ...options },
    async () => (await db.pool.query('SELECT FROM users')).rowCount,
  );
const throughJson = async () => JSON.parse(JSON.stringify(await captureContext()));

it('reads its own writes in the outermost block, and not in a fresh session', async () => {
  await connectedTo({}, async () => {
    expect(await writeToken()).toBeUndefined();
    await connectedTo({ role: 'writing' }, write);

    expect([await rows(), await rows({ allowStale: true }), await withSession(rows)]).toEqual([
      1, 0, 0,
    ]);
  });
  expect(await rows()).toBe(0);
});

describe('a write in a nested session', () => {
  const nested = (depth: number, fn: () => Promise<unknown>): Promise<unknown> =>
    depth === 0 ? fn() : withSession(() => nested(depth - 1, fn));

  it('counts for the block around it and for its token, and not for a session beside it', async () => {
    const after = await connectedTo({}, async () => {
      await withSession(write);
      expect([await rows(), await withSession(rows)]).toEqual([1, 0]);
      return writeToken();
    });

    expect([await rows({ after }), await rows()]).toEqual([1, 0]);
  });

  it('counts at every depth', async () => {
    const seen: unknown[] = [];
    const descend = (depth: number): Promise<unknown> =>
      withSession(async () => {
        await (depth === 1 ? write() : descend(depth - 1));
        seen.push(await rows());
      });
    await descend(40);

    expect(seen).toEqual(Array(40).fill(1));
  });

  it('counts while the inner session still runs', async () => {
    const [written, read] = [gate(), gate()];
    await withSession(async () => {
      const inner = nested(2, () => write().then(() => (written.open(), read.opened)));
      await written.opened;
      expect(await rows()).toBe(1);
      read.open();
      await inner;
    });
  });

  it('counts when the inner session throws', async () => {
    await withSession(async () => {
      const inner = nested(2, () => write().then(() => Promise.reject(new Error('no'))));
      await expect(inner).rejects.toThrow('no');
      expect(await rows()).toBe(1);
    });
  });

  it('counts for work that outlives its block, as after withSession(next)', async () => {
    const work = () => nested(30, write).then(() => rows());
    const seen = await new Promise((resolve) => {
      void nested(3, async () => void setImmediate(() => resolve(work())));
    });

    expect(seen).toBe(1);
  });

  it("counts for the block that started a worker, and an early round's work still reads its own", async () => {
    const done = gate();
    let early: Promise<unknown> | undefined;
    const round = (count: number): void =>
      void withSession(async () => {
        if (count === 50) {
          await write();
          early = done.opened.then(() => rows());
        }
        if (count === 100) await db.pool.query('INSERT INTO users VALUES (2)').then(done.open);
        else setImmediate(round, count + 1);
      });

    await withSession(async () => {
      round(1);
      await done.opened;
      expect([await rows(), await early]).toEqual([2, 2]);
    });
  });
});

it('carries its writes in a token', async () => {
  const after = await withSession(() => write().then(writeToken));

  expect([await rows({ after }), await withSession(rows, { after })]).toEqual([1, 1]);
  await expect(rows({ after: 'nonsense' })).rejects.toThrow(ConfigurationError);
});

it("keeps sessions apart in Prisma's batches", async () => {
  const prisma = createPrismaClient(db.handler, db.Record, PrismaClient);
  const tokens = await Promise.all(
    [1, 2].map((id) =>
      withSession(() =>
        prisma.$transaction([prisma.user.create({ data: { id } })]).then(writeToken),
      ),
    ),
  );
  const find = (after?: string) =>
    connectedTo({ role: 'reading', after }, () => prisma.user.findUnique({ where: { id: 2 } }));

  expect(await Promise.all([find(), find(tokens[1]), find()])).toEqual([
    null,
    { id: 2, name: null },
    null,
  ]);
});

it('carries the shard, its lock and the token into a job, and not the role', async () => {
  const context = await connectedTo({ shard: 'two', lock: true }, async () => {
    await write();
    return connectedTo({ role: 'reading' }, throughJson);
  });

  await connectedTo(context, async () => {
    expect([currentShard(), currentRole(), await rows()]).toEqual(['two', 'writing', 1]);
    await expect(connectedTo({ shard: 'one' }, currentShard)).rejects.toThrow(
      ShardSwapProhibitedError,
    );
  });
  expect(await captureContext()).toEqual({});
});

it('carries a shard that was chosen for one class', async () => {
  const shards = { one: { writing: 'a' }, two: { writing: 'b' } };
  const [Orders, Logs] = [
    ConnectsTo({ shards })(class Orders {}),
    ConnectsTo({ shards })(class Logs {}),
  ];
  const context = await connectedTo({ shard: 'one' }, () =>
    connectedTo({ shard: 'two', lock: true, for: Orders }, throughJson),
  );

  expect(await connectedTo(context, () => [currentShard(Orders), currentShard(Logs)])).toEqual([
    'two',
    'one',
  ]);
  await expect(
    connectedTo({ shard: 'one', lock: true }, () => connectedTo(context, currentShard)),
  ).rejects.toThrow(ShardSwapProhibitedError);
  await expect(connectedTo({ classes: { Gone: { shard: 'one' } } }, currentShard)).rejects.toThrow(
    'has not loaded',
  );
});
