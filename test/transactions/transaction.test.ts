import { afterEach, beforeEach, expect, it } from '@jest/globals';
import { connectedTo, CrossDatabaseError, ReadOnlyError, UnsupportedQueryError } from 'connects-to';
import { createPool } from 'connects-to/pg';
import type { PoolClient } from 'pg';
import { PLACE, useShop } from '../support/shop';
import { until } from '../support/until';

const shop = useShop();
const pool = createPool(shop.handler, shop.ShardRecord);
let client: PoolClient;

const on = (shard: string, sql: string) => connectedTo({ shard }, () => client.query(sql));
const busy = () =>
  shop.handler
    .connectionPoolList()
    .filter((info) => info.busy > 0)
    .map(({ name }) => name);

beforeEach(async () => {
  client = await pool.connect();
});
afterEach(async () => {
  client.release();
  await until(() => !shop.handler.hasActiveConnections());
});

it('holds no connection before its first statement', async () => {
  await client.query('BEGIN; SAVEPOINT a');

  expect(busy()).toEqual([]);
  expect((await client.query('COMMIT')).command).toBe('COMMIT');
});

it('may read one database, write another, and read the first again', async () => {
  await client.query('BEGIN');
  await on('one', 'SELECT * FROM orders');
  await on('two', 'INSERT INTO orders VALUES (1)');
  await on('one', 'SELECT * FROM orders');
  expect(busy()).toEqual(['shard_two']);
  await client.query('COMMIT');

  expect(await shop.rows()).toEqual(['shard_two.orders#1']);
});

it('keeps a snapshot on each database that it reads', async () => {
  await client.query('BEGIN; SET TRANSACTION ISOLATION LEVEL REPEATABLE READ');
  await on('one', 'SELECT * FROM orders');
  await on('two', 'INSERT INTO orders VALUES (1)');
  await shop.query('shard_one', 'INSERT INTO orders VALUES (2)');

  expect((await on('one', 'SELECT * FROM orders')).rows).toEqual([]);
  await client.query('COMMIT');
  expect(await shop.ids('shard_two', 'orders')).toEqual([1]);
});

const PLAIN = 'INSERT INTO orders VALUES (1)';
const HIDDEN = "SELECT add_row('orders', 1)";

it.each(
  ['READ COMMITTED', 'SERIALIZABLE'].flatMap((level) => [
    [level, PLAIN, HIDDEN],
    [level, HIDDEN, PLAIN],
    [level, HIDDEN, HIDDEN],
    [level, 'SELECT * FROM orders FOR UPDATE', PLAIN],
    [level, PLAIN, 'SELECT pg_advisory_xact_lock(1)'],
  ]),
)('at %s, commits nothing of %s and %s on two databases', async (level, first, second) => {
  await client.query(`BEGIN ISOLATION LEVEL ${level}`);
  await on('one', first);
  await on('two', second).catch(() => {});

  await expect(client.query('COMMIT')).rejects.toThrow(CrossDatabaseError);
  expect(await shop.rows()).toEqual([]);
});

it('sends a read under reading to a replica until it has touched the writer', async () => {
  const read = async () =>
    (await connectedTo({ role: 'reading' }, () => on('one', `SELECT ${PLACE}`))).rows[0].place;
  await client.query('BEGIN');
  expect(await read()).toBe('shard_one replica');

  await on('one', PLAIN);

  expect(await read()).toBe('shard_one');
});

it('keeps savepoints as a server does, also those made before it began', async () => {
  await client.query('BEGIN; SAVEPOINT a; SAVEPOINT "B"');
  await on('one', 'INSERT INTO orders VALUES (1)');
  await expect(on('one', 'SELEKT')).rejects.toMatchObject({ code: '42601' });
  await client.query('ROLLBACK TO "B"');
  await on('one', 'INSERT INTO orders VALUES (2)');
  await client.query('ROLLBACK TO SAVEPOINT "B"');
  await on('one', 'INSERT INTO orders VALUES (3)');
  await client.query('RELEASE a');
  await expect(client.query('ROLLBACK TO a')).rejects.toThrow(UnsupportedQueryError);
  await client.query('COMMIT');

  expect(await shop.rows()).toEqual(['shard_one.orders#3']);
});

it('commits nothing after a first statement that failed to parse', async () => {
  await client.query('BEGIN');
  await expect(on('one', 'SELEKT; SELEKT')).rejects.toMatchObject({ code: '42601' });

  await expect(on('one', PLAIN)).rejects.toMatchObject({ code: '25P02' });
  await expect(client.query('COMMIT')).rejects.toMatchObject({
    code: 'TRANSACTION_ABORTED',
    cause: { code: '42601' },
  });
});

it('stays read-only under reading, whatever BEGIN asks for', async () => {
  await connectedTo({ role: 'reading' }, async () => {
    await client.query('BEGIN READ WRITE; SET TRANSACTION READ WRITE');

    await expect(on('two', HIDDEN)).rejects.toThrow(ReadOnlyError);
  });
});

it('stays read-only after a rollback to a savepoint', async () => {
  await on('one', 'BEGIN; SELECT 1; SET TRANSACTION READ ONLY; SAVEPOINT a; ROLLBACK TO a');

  await expect(on('one', 'INSERT INTO orders VALUES (1)')).rejects.toThrow(ReadOnlyError);
});

it('prepares a named query anew if the savepoint ahead of it failed', async () => {
  const named = () =>
    connectedTo({ shard: 'one' }, () => client.query({ name: 'late', text: 'SELECT 1 AS n' }));
  await client.query('BEGIN; SAVEPOINT a');
  await expect(on('one', 'SELECT 1 / 0')).rejects.toMatchObject({ code: '22012' });
  await client.query('SAVEPOINT b');
  await expect(named()).rejects.toMatchObject({ code: '25P02' });
  await client.query('ROLLBACK TO a');

  expect((await named()).rows).toEqual([{ n: 1 }]);
});

it('takes an isolation level after SET LOCAL', async () => {
  await on('one', 'BEGIN; SET LOCAL a.b = 1; SET TRANSACTION ISOLATION LEVEL SERIALIZABLE');

  expect((await on('one', 'SHOW transaction_isolation')).rows).toEqual([
    { transaction_isolation: 'serializable' },
  ]);
});

it('may begin its work after the handler was told to close', async () => {
  const handler = shop.newHandler();
  const own = await createPool(handler, shop.ApplicationRecord).connect();
  await own.query('BEGIN');
  await handler.close();

  await own.query('INSERT INTO users VALUES (1); COMMIT');

  expect(await shop.rows()).toEqual(['primary.users#1']);
});

it('reports what the server finds at COMMIT', async () => {
  await client.query('BEGIN');
  await on(
    'one',
    'CREATE TABLE late (id int UNIQUE DEFERRABLE INITIALLY DEFERRED); INSERT INTO late VALUES (1), (1)',
  );

  await expect(client.query('COMMIT')).rejects.toMatchObject({ code: '23505' });
  expect(busy()).toEqual([]);
});

it('finishes 100 at once on pools of 2, in either order of databases', async () => {
  const small = createPool(shop.newHandler({ pool: 2, checkout_timeout: 20 }), shop.ShardRecord);
  const copy = async (id: number) => {
    const [from, to] = id % 2 ? ['one', 'two'] : ['two', 'one'];
    const own = await small.connect();
    await own.query('BEGIN');
    await connectedTo({ shard: from }, () => own.query('SELECT count(*) FROM orders'));
    await connectedTo({ shard: to }, () => own.query('INSERT INTO orders VALUES ($1)', [id]));
    await own.query('COMMIT');
    own.release();
  };

  await Promise.all(Array.from({ length: 100 }, (_, id) => copy(id)));

  expect(await shop.rows()).toHaveLength(100);
});
