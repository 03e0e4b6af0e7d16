import assert from 'node:assert/strict';
import { ConnectionHandler, ConnectsTo, DatabaseConfigurations } from 'connects-to';
import type * as Core from 'connects-to';
import type * as Pg from 'connects-to/pg';
import type * as Typeorm from 'connects-to/typeorm';
import { Entity, PrimaryColumn } from 'typeorm';

@ConnectsTo({ shards: { one: { writing: 'one' }, two: { writing: 'two' } } })
abstract class ShardRecord {}

@Entity()
class Order extends ShardRecord {
  @PrimaryColumn() id!: number;
}

type Entries = Pick<typeof Core, 'connectedTo' | 'ReadOnlyError' | 'NoShardSelectedError'> &
  Pick<typeof Pg, 'createPool'> &
  Pick<typeof Typeorm, 'createDataSource'>;

/** Uses the caller's copy of each entry together with the one that this file has required. */
export async function check(entries: Entries): Promise<string> {
  const { connectedTo, createDataSource, createPool, NoShardSelectedError, ReadOnlyError } =
    entries;
  const shards = JSON.parse(process.env.SHARDS ?? '');
  const handler = new ConnectionHandler(
    new DatabaseConfigurations({ test: shards }, { env: 'test', vars: {} }),
  );
  const options = { entities: [Order], synchronize: true };
  const orders = (await createDataSource(handler, options).initialize()).getRepository(Order);
  const pool = createPool(handler, ShardRecord);

  try {
    await connectedTo({ shard: 'two' }, async () => {
      const sql = 'SELECT current_database() AS name';
      assert.equal((await orders.query(sql))[0].name, shards.two.database);
      assert.equal((await pool.query(sql)).rows[0].name, shards.two.database);
    });
    await connectedTo({ shard: 'two', role: 'reading' }, async () => {
      await assert.rejects(orders.insert({ id: 1 }), ReadOnlyError);
      await assert.rejects(pool.query('DELETE FROM "order"'), ReadOnlyError);
    });
    await assert.rejects(orders.find(), NoShardSelectedError);
  } finally {
    await handler.close();
  }
  return 'one context, one set of errors';
}
