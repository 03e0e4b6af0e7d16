import { expect, it } from '@jest/globals';
import {
  byHash,
  captureContext,
  ConfigurationError,
  connectedTo,
  ConnectionNotDefinedError,
  ConnectsTo,
  currentKey,
  currentShard,
  isConnectedTo,
  NoShardSelectedError,
} from 'connects-to';
import { createPool } from 'connects-to/pg';
import { PLACE, useShop } from '../support/shop';

const shop = useShop();
const shards = { one: { writing: 'shard_one' }, two: { writing: 'shard_two' } };
const homes: Record<string, string> = { acme: 'one', lost: 'three' };
const Moving = ConnectsTo({ shards, shardBy: (key: string) => homes[key]! })(class Moving {});
const placeOf = async (target: object) =>
  (await createPool(shop.handler, target).query(`SELECT ${PLACE}`)).rows[0].place;

it('keeps the key, and so follows a tenant that moves', async () => {
  await connectedTo({ key: 'acme' }, async () => {
    expect([currentKey(), currentShard(Moving), await placeOf(Moving)]).toEqual([
      'acme',
      'one',
      'shard_one',
    ]);
    homes.acme = 'two';

    expect([
      await placeOf(Moving),
      await placeOf(shop.ApplicationRecord),
      isConnectedTo({ key: 'acme' }),
    ]).toEqual(['shard_two', 'primary', true]);
  });
});

it('never guesses for a class with no shardBy, or a key with no shard', async () => {
  await expect(connectedTo({ key: 'acme' }, () => placeOf(shop.ShardRecord))).rejects.toThrow(
    NoShardSelectedError,
  );
  await expect(shop.handler.shardFor(Moving, 'lost')).rejects.toThrow(ConnectionNotDefinedError);
  await expect(shop.handler.shardFor(Moving, 'unknown')).rejects.toThrow("gave no shard's name");
});

it.each([null, NaN, 1.5, 2 ** 53, '', new Date(NaN), {}])('refuses the key %p', async (key) => {
  await expect(connectedTo({ key: key as never }, currentKey)).rejects.toThrow(ConfigurationError);
});

it.each([7n, new Date(0), 'a', 7])('carries the key %p into a job', async (key) => {
  const Hashed = ConnectsTo({ shards, shardBy: byHash({ shards: ['one', 'two'] }) })(class {});
  const context = JSON.parse(
    JSON.stringify(await connectedTo({ key, lock: true }, captureContext)),
  );

  expect(await connectedTo(context, () => [isConnectedTo({ key }), currentShard(Hashed)])).toEqual([
    true,
    await shop.handler.shardFor(Hashed, key),
  ]);
});

it('refuses a strategy that names a shard which the class lacks', () => {
  expect(() => ConnectsTo({ shards, shardBy: byHash({ shards: ['one', 'tow'] }) })).toThrow(
    '"tow"',
  );
  expect(() => ConnectsTo({ shards, shardKey: 'tenant' })).toThrow('shardBy');
});
