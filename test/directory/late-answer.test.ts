import { afterAll, beforeAll, expect, it } from '@jest/globals';
import {
  byDirectory,
  connectedTo,
  ConnectionHandler,
  ConnectsTo,
  DatabaseConfigurations,
} from 'connects-to';
import { createPool } from 'connects-to/pg';
import { startTripwire, type Tripwire } from '../cluster/tripwire';
import { useDatabases } from '../support/databases';
import { until } from '../support/until';

const { settings, query, ids } = useDatabases(['directory', 'one', 'two']);
const Tenant = ConnectsTo({
  shards: { one: { writing: 'one' }, two: { writing: 'two' } },
  shardBy: byDirectory({ database: 'directory', ttl: 600 }),
})(class Tenant {});
let wire: Tripwire;
let handler: ConnectionHandler;

beforeAll(async () => {
  for (const shard of ['one', 'two']) await query(shard, 'CREATE TABLE orders (id int)');
  wire = await startTripwire(settings('directory'));
  const test = {
    directory: { ...settings('directory'), port: wire.port },
    one: settings('one'),
    two: settings('two'),
  };
  handler = new ConnectionHandler(new DatabaseConfigurations({ test }, { env: 'test', vars: {} }));
});
afterAll(async () => {
  await handler.close();
  await wire.close();
});

it('does not cache an answer that was on its way when its key changed', async () => {
  const directory = handler.directory(Tenant);
  await directory.place('acme', { shard: 'one' });
  await directory.place('other', { shard: 'one' });
  // A listener that connected later would empty the cache, and hide an old answer.
  await directory.locate('other');
  await query('directory', "UPDATE connects_to.keys SET shard = 'two' WHERE key = 'other'");
  await until(async () => (await directory.locate('other')) === 'two');

  const caught = wire.catch('after', 'acme');
  const overtaken = directory.locate('acme');
  const oldAnswer = await caught;
  await directory.remove('acme');
  await directory.place('acme', { shard: 'two' });
  oldAnswer.resume();
  await overtaken;

  await connectedTo({ key: 'acme' }, () =>
    createPool(handler, Tenant).query('INSERT INTO orders VALUES (1)'),
  );
  expect([await ids('one', 'orders'), await ids('two', 'orders')]).toEqual([[], [1]]);
});
