import { expect, it } from '@jest/globals';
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
