import assert from 'node:assert/strict';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { ConnectionHandler, ConnectsTo, DatabaseConfigurations } from 'connects-to';
import type * as Core from 'connects-to';
import type * as Prisma from 'connects-to/prisma';
import 'connects-to/testing';
import { PrismaClient } from './generated/client.js';

@ConnectsTo({ shards: { one: { writing: 'one' }, two: { writing: 'two' } } })
abstract class ShardRecord {}

type Entries = Pick<typeof Core, 'connectedTo' | 'ReadOnlyError' | 'transaction'> &
  Pick<typeof Prisma, 'createPrismaClient'>;

/** Leaves order 1 on shard two, and returns, as JSON, what the app ran beside. */
export async function placeOrder(entries: Entries): Promise<string> {
  const { connectedTo, createPrismaClient, ReadOnlyError, transaction } = entries;
  const shards = JSON.parse(process.env.SHARDS ?? '');
  const handler = new ConnectionHandler(
    new DatabaseConfigurations({ test: shards }, { env: 'test', vars: {} }),
  );
  const prisma = createPrismaClient(handler, ShardRecord, PrismaClient);
  const create = (id: number) => prisma.order.create({ data: { id } });

  try {
    await connectedTo({ shard: 'two' }, async () => {
      const order = await create(1);
      // @ts-expect-error The model has no such field.
      assert.equal(order.total, undefined);

      const declined = transaction(async () => {
        await create(2);
        throw new Error('Declined');
      });
      await assert.rejects(declined, /Declined/);
      await assert.rejects(create(1), { code: 'P2002' });
      await assert.rejects(
        connectedTo({ role: 'reading' }, () => create(3)),
        ReadOnlyError,
      );
    });
  } finally {
    await handler.close();
  }

  const loaded = Object.keys(require.cache);
  return JSON.stringify({
    copiesOfPg: loaded.filter((file) => file.endsWith(join('/pg/lib/index.js'))).length,
    hasTypeorm: existsSync(join(__dirname, 'node_modules/typeorm')),
  });
}
