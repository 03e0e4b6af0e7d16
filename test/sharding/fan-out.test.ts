import { expect, it } from '@jest/globals';
import { connectedTo, currentShard, ShardSwapProhibitedError } from 'connects-to';
import { createPool } from 'connects-to/pg';
import { PLACE, useShop } from '../support/shop';
import { until } from '../support/until';

const shop = useShop({ max_connections: 1 });
const { handler, ShardRecord } = shop;
const pool = createPool(handler, ShardRecord);

const HANG = 'SELECT pg_sleep(600)';
async function hanging() {
  const names = ['shard_one', 'shard_two'].map((name) => shop.settings(name).database);
  const sql = `SELECT FROM pg_stat_activity WHERE wait_event = 'PgSleep' AND datname = ANY($1)`;
  return (await shop.query('primary', sql, [names])).length;
}

it('gives the result of each shard in order, under the role', async () => {
  const place = async () => (await pool.query<{ place: string }>(`SELECT ${PLACE}`)).rows[0]?.place;
  expect(await handler.connectedToAllShards(ShardRecord, place, { role: 'reading' })).toEqual([
    { shard: 'one', value: 'shard_one replica' },
    { shard: 'two', value: 'shard_two' },
  ]);
});

it('keeps to its bound, and starts no shard after one has failed', async () => {
  const seen: unknown[] = [];
  const fail = () => Promise.reject(new RangeError(`no ${seen.push(currentShard(ShardRecord))}`));
  const call = handler.connectedToAllShards(ShardRecord, fail, { concurrency: 1 });
  await expect(call).rejects.toThrow(new RangeError('Shard "one" of ShardRecord failed: no 1'));
  expect(seen).toEqual(['one']);
});

it('is refused under a lock', async () => {
  const call = () => handler.connectedToAllShards(ShardRecord, () => 1);
  await expect(connectedTo({ shard: 'one', lock: true }, call)).rejects.toThrow(
    ShardSwapProhibitedError,
  );
});

it('cancels on the servers, and leaves the next borrower another session', async () => {
  const sessions = async () => {
    const ask = () => pool.query<{ id: number }>('SELECT pg_backend_pid() AS id');
    const answers = await handler.connectedToAllShards(ShardRecord, ask);
    return answers.map(({ value }) => value.rows[0]?.id);
  };
  const abort = new AbortController();
  const call = handler.connectedToAllShards(ShardRecord, () => pool.query(HANG), {
    signal: abort.signal,
  });
  await until(async () => (await hanging()) === 2);
  const cancelled = await shop.query(
    'primary',
    'SELECT pid FROM pg_stat_activity WHERE query = $1',
    [HANG],
  );
  abort.abort(new Error('enough'));
  await expect(call).rejects.toThrow('enough');
  await until(async () => (await hanging()) === 0);
  for (const pid of await sessions()) expect(cancelled).not.toContainEqual({ pid });
});

it('names the shards that ran out of time, or lists them as missing', async () => {
  const work = (shard: string) => (shard === 'two' ? pool.query(HANG) : 'done');
  await expect(handler.connectedToAllShards(ShardRecord, work, { timeoutMs: 50 })).rejects.toThrow(
    /50 ms from these shards of ShardRecord: two\./,
  );
  const missing: unknown[] = [];
  const answers = await handler.connectedToAllShards(ShardRecord, work, {
    timeoutMs: 50,
    onPartial: (lost) => missing.push(...lost),
  });
  expect(answers).toEqual([{ shard: 'one', value: 'done' }]);
  expect(missing).toMatchObject([{ shard: 'two', error: { code: 'TIMEOUT' } }]);
  await until(async () => !handler.hasActiveConnections() && (await hanging()) === 0);
});
