import { inspect } from 'node:util';
import { describe, expect, it } from '@jest/globals';
import {
  ConfigurationError,
  connectedTo,
  ConnectionHandler,
  ConnectionNotDefinedError,
  ConnectsTo,
  DatabaseUnavailableError,
  ReadOnlyError,
} from 'connects-to';
import { createPool } from 'connects-to/pg';
import { freePort } from '../cluster';
import { PLACE, useShop } from '../support/shop';
import { until } from '../support/until';

const shop = useShop();
const { ApplicationRecord, ShardRecord } = shop;

const placeOf = async (handler: ConnectionHandler, target?: object) =>
  (await createPool(handler, target).query(`SELECT ${PLACE}`)).rows[0].place;

it('opens nothing until it is used, and shares a pool between classes', async () => {
  const handler = shop.newHandler();
  const Other = ConnectsTo({ database: { writing: 'primary' } })(class Other {});
  createPool(handler, ApplicationRecord);
  await connectedTo({ role: 'reading' }, () => createPool(handler, Other));
  expect(handler.isConnected(ApplicationRecord)).toBe(false);

  await placeOf(handler, Other);

  expect(handler.isConnected(ApplicationRecord)).toBe(true);
  expect(handler.connectionPoolList()).toEqual([
    { name: 'primary', replica: false, busy: 0, idle: 1, waiting: 0 },
    { name: 'primary_replica', replica: true, busy: 0, idle: 0, waiting: 0 },
  ]);
});

it('finds pools by role and shard, or by the current block', async () => {
  const { handler } = shop;
  const names = (options?: { role?: string; shard?: string }) =>
    handler.retrieveConnectionPool(ShardRecord, options).map(({ name }) => name);

  expect(names({ shard: 'one', role: 'reading' })).toEqual(['shard_one_a', 'shard_one_b']);
  expect(await connectedTo({ shard: 'two' }, () => names())).toEqual(['shard_two']);
  expect(names({ shard: 'three' })).toEqual([]);
  expect(await handler.shardNames(ShardRecord)).toEqual(['one', 'two']);
});

it('reports a name that the configuration lacks when it meets the class', () => {
  const Typo = ConnectsTo({ shards: { a: { writing: 'shard_one', reading: 'shard_won' } } })(
    class Typo {},
  );
  const handler = shop.newHandler();

  expect(() => createPool(handler, Typo)).toThrow(ConfigurationError);
  expect(() => createPool(handler, Typo)).toThrow(
    /"shard_won".*shard_one_a.*Typo, shard a, role reading/,
  );
  expect(handler.connectionPoolList()).toEqual([]);
});

it('takes other names for the two roles', async () => {
  const handler = new ConnectionHandler(shop.configurations(), {
    writingRole: 'default',
    readingRole: 'readonly',
  });
  const Legacy = ConnectsTo({ database: { default: 'primary' } })(class {});

  expect(await placeOf(handler, Legacy)).toBe('primary');
  await connectedTo({ role: 'readonly' }, async () => {
    expect(await placeOf(handler, ApplicationRecord)).toBe('primary replica');
    await expect(createPool(handler, Legacy).query('DELETE FROM users')).rejects.toThrow(
      ReadOnlyError,
    );
  });
  await handler.close();
});

it('uses defaultShard, else a shard named default, but never for one that is missing', async () => {
  const roles = { writing: 'shard_one' };
  const Stated = ConnectsTo({
    shards: { default: roles, b: { writing: 'shard_two' } },
    defaultShard: 'b',
  })(class {});
  const Named = ConnectsTo({ shards: { default: roles } })(class {});

  expect(await placeOf(shop.handler, Stated)).toBe('shard_two');
  expect(await placeOf(shop.handler, Named)).toBe('shard_one');
  await expect(connectedTo({ shard: 'c' }, () => placeOf(shop.handler, Named))).rejects.toThrow(
    ConnectionNotDefinedError,
  );
});

describe('at run time', () => {
  it('adds a shard from a URL', async () => {
    const handler = shop.newHandler();
    handler.establishConnection(shop.url('primary'), { for: ShardRecord, shard: 'new' });

    expect(await connectedTo({ shard: 'new' }, () => placeOf(handler, ShardRecord))).toBe(
      'primary',
    );
    expect(await shop.handler.shardNames(ShardRecord)).toEqual(['one', 'two']);
  });

  it("gives a subclass its own connection, and its parent's again once that is removed", async () => {
    const handler = shop.newHandler();
    class Report extends ApplicationRecord {}
    expect(await placeOf(handler, Report)).toBe('primary');

    handler.establishConnection('shard_two', { for: Report });
    expect([await placeOf(handler, Report), await placeOf(handler, ApplicationRecord)]).toEqual([
      'shard_two',
      'primary',
    ]);

    await handler.removeConnectionPool(Report);
    expect(await placeOf(handler, Report)).toBe('primary');
    expect(handler.connectionPoolList().map(({ name }) => name)).not.toContain('shard_two');
  });

  it("never sends a class that lost its connection, or its last shard, to someone else's", async () => {
    const handler = shop.newHandler();
    const Child = ConnectsTo({ shards: { one: { writing: 'shard_one' } } })(
      class extends ApplicationRecord {},
    );
    await handler.removeConnectionPool(ShardRecord);
    await handler.removeConnectionPool(Child, { shard: 'one' });

    for (const target of [ShardRecord, Child]) {
      await expect(connectedTo({ shard: 'one' }, () => placeOf(handler, target))).rejects.toThrow(
        ConnectionNotDefinedError,
      );
    }
  });

  it.each(['replaced', 'removed', 'closed'])(
    'lets a transaction finish when its database is %s',
    async (how) => {
      const handler = shop.newHandler();
      const client = await connectedTo({ shard: 'one' }, () =>
        createPool(handler, ShardRecord).connect(),
      );
      await client.query('BEGIN; INSERT INTO orders VALUES (1)');

      if (how === 'replaced')
        handler.establishConnection('shard_two', { for: ShardRecord, shard: 'one' });
      const drained =
        how === 'closed'
          ? handler.close()
          : how === 'removed' && handler.removeConnectionPool(ShardRecord);
      await client.query('INSERT INTO orders VALUES (2); COMMIT');
      client.release();
      await drained;

      expect(await shop.rows()).toEqual(['shard_one.orders#1', 'shard_one.orders#2']);
      await until(() => !handler.hasActiveConnections());
    },
  );
});

it('reopens after clearAllConnections, and not after close', async () => {
  const handler = shop.newHandler();
  await placeOf(handler, ApplicationRecord);
  await handler.clearAllConnections();
  expect(handler.isConnected(ApplicationRecord)).toBe(false);
  expect(await placeOf(handler, ApplicationRecord)).toBe('primary');

  await Promise.all([handler.close(), handler.close()]);

  await expect(placeOf(handler, ApplicationRecord)).rejects.toThrow('handler is closed');
});

it('closes although a borrower never gives its connection back', async () => {
  const handler = shop.newHandler({ checkout_timeout: 0.5 });
  const client = await createPool(handler, ApplicationRecord).connect();
  await client.query('BEGIN; INSERT INTO users VALUES (1)');

  await handler.close();

  await expect(client.query('COMMIT')).rejects.toThrow(DatabaseUnavailableError);
  expect(await shop.rows()).toEqual([]);
});

it('shows no password in an error or in inspect', async () => {
  const handler = shop.newHandler();
  const Down = ConnectsTo({
    database: { writing: `postgres://me:hunter2@127.0.0.1:${await freePort()}/x` },
  })(class {});
  const pool = createPool(handler, Down);
  const error = await pool.query('SELECT 1').catch((failure) => failure);

  expect(error).toBeInstanceOf(DatabaseUnavailableError);
  expect(
    inspect([error, handler, pool, await pool.connect()], { depth: 9, showHidden: true }),
  ).not.toContain('hunter2');
});
