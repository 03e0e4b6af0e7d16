import { describe, expect, it, jest } from '@jest/globals';
import {
  connectedTo,
  ConnectionTimeoutError,
  DatabaseUnavailableError,
  type DatabaseSettings,
} from 'connects-to';
import { createPool } from 'connects-to/pg';
import { useShop } from '../support/shop';
import { until } from '../support/until';

const shop = useShop();

function poolWith(settings: DatabaseSettings) {
  const handler = shop.newHandler(settings);
  const pool = createPool(handler, shop.ApplicationRecord);
  return {
    handler,
    pool,
    info: () => handler.retrieveConnectionPool(shop.ApplicationRecord)[0]!,
    value: async (sql: string) => Object.values((await pool.query(`SELECT ${sql}`)).rows[0])[0],
    hold: async () => {
      const client = await pool.connect();
      const [, { rows }] = (await client.query(
        'BEGIN; SELECT pg_backend_pid() AS pid',
      )) as never as [unknown, { rows: [{ pid: number }] }];
      return Object.assign(client, rows[0]);
    },
  };
}

const kill = (pid: unknown) => shop.query('primary', 'SELECT pg_terminate_backend($1)', [pid]);

it('leaves no timer that would keep it in memory once it is drained', async () => {
  const started = jest.spyOn(globalThis, 'setTimeout');
  const cleared = jest.spyOn(globalThis, 'clearTimeout');
  try {
    const { handler, value } = poolWith({ idle_timeout: 100 });
    await value('1');
    // The reaper comes four times in each idle_timeout.
    const reaper = started.mock.results[started.mock.calls.findIndex(([, ms]) => ms === 25_000)];

    await handler.close();

    expect(reaper).toBeDefined();
    expect(cleared.mock.calls.some(([timer]) => timer === reaper?.value)).toBe(true);
  } finally {
    started.mockRestore();
    cleared.mockRestore();
  }
});

it('serves waiters in the order that they came', async () => {
  const { pool, hold, info } = poolWith({ pool: 1 });
  const client = await hold();
  const order: number[] = [];
  const queries = [1, 2, 3, 4, 5].map((n) => pool.query('SELECT 1').then(() => order.push(n)));
  expect(info()).toMatchObject({ busy: 1, idle: 0, waiting: 5 });

  client.release();
  await Promise.all(queries);

  expect(order).toEqual([1, 2, 3, 4, 5]);
});

it('gives up at the deadline, says why, and loses no connection', async () => {
  const { value, hold } = poolWith({ pool: 1, checkout_timeout: 0.5 });
  const client = await hold();

  await expect(value('1')).rejects.toThrow(
    new ConnectionTimeoutError(
      'No connection to primary within 0.5 s: 1 busy, 0 idle, 1 waiting. Raise max_connections, or look for a transaction that is held open.',
    ),
  );
  client.release();
  expect(await value('pg_backend_pid()')).toBe(client.pid);
});

describe('the next borrower', () => {
  it('inherits no transaction', async () => {
    const { pool, hold } = poolWith({ pool: 1 });
    const client = await hold();
    await client.query('INSERT INTO users VALUES (1)');
    client.release();

    await pool.query('INSERT INTO users VALUES (2)');

    expect(await shop.rows()).toEqual(['primary.users#2']);
  });

  it.each([
    ["SET application_name = 'left'", "current_setting('application_name') = 'left'"],
    ["BEGIN; SET work_mem = '77MB'; COMMIT", "current_setting('work_mem') = '77MB'"],
    [
      "SELECT set_config('app.tenant', 'a', false)",
      "coalesce(current_setting('app.tenant', true) = 'a', false)",
    ],
    ['SELECT set_tenant()', "coalesce(current_setting('app.tenant', true) = 'a', false)"],
    ['SET ROLE pg_monitor', "current_user = 'pg_monitor'"],
    ['CREATE TEMP TABLE users (id int)', "to_regclass('pg_temp.users') IS NOT NULL"],
    ['LISTEN news', 'EXISTS (SELECT pg_listening_channels())'],
    [
      'SELECT pg_advisory_lock(7)',
      "EXISTS (SELECT FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid())",
    ],
  ])('inherits nothing of %s, which its own client keeps', async (leave, isThere) => {
    await shop.query(
      'primary',
      `CREATE OR REPLACE FUNCTION set_tenant() RETURNS text RETURN set_config('app.tenant', 'a', false)`,
    );
    const { pool, value } = poolWith({ pool: 1, variables: { lock_timeout: '3s' } });
    const client = await pool.connect();
    await client.query(leave);
    expect((await client.query(`SELECT ${isThere} AS there`)).rows).toEqual([{ there: true }]);
    client.release();

    expect(await value(isThere)).toBe(false);
    expect(await value("current_setting('lock_timeout')")).toBe('3s');
  });

  it('can use a named statement again after a reset', async () => {
    const { pool } = poolWith({ pool: 1 });
    const named = { name: 'two', text: 'SELECT $1::int AS n', values: [2] };
    await pool.query(named);
    await pool.query('SET a.b = 1');

    expect((await pool.query(named)).rows).toEqual([{ n: 2 }]);
  });

  it('inherits no dead socket', async () => {
    const { value, info } = poolWith({ pool: 1 });
    const pid = await value('pg_backend_pid()');
    await kill(pid);
    await until(() => info().idle === 0);

    expect(await value('pg_backend_pid()')).not.toBe(pid);
  });
});

describe('a connection that dies', () => {
  it('fails its transaction, and frees its place', async () => {
    const { hold, value } = poolWith({ pool: 1 });
    const client = await hold();
    await client.query('INSERT INTO users VALUES (1)');
    await kill(client.pid);

    expect(await value('1')).toBe(1);
    await expect(client.query('INSERT INTO users VALUES (2)')).rejects.toThrow(
      DatabaseUnavailableError,
    );
    await expect(client.query('COMMIT')).rejects.toMatchObject({ outcomeUnknown: false });
    client.release();
    expect(await shop.rows()).toEqual([]);
  });

  it.each([
    ['SELECT pg_sleep(20)', false],
    ['INSERT INTO users SELECT 1 FROM pg_sleep(20)', true],
  ])('says whether the outcome of %s is unknown', async (sql, outcomeUnknown) => {
    const failed = poolWith({})
      .pool.query(sql)
      .catch((error) => error);
    const running = "SELECT pid FROM pg_stat_activity WHERE query = $1 AND state = 'active'";
    await kill((await until(async () => (await shop.query('primary', running, [sql]))[0])).pid);

    expect(await failed).toBeInstanceOf(DatabaseUnavailableError);
    expect(await failed).toMatchObject({ outcomeUnknown, cause: { code: '57P01' } });
  });
});

it('closes idle connections down to min_connections, and opens up to it', async () => {
  const { value, info } = poolWith({ min_connections: 2, idle_timeout: 0.1 });
  await value('1');
  await until(() => info().idle === 2);
  await Promise.all([1, 2, 3, 4, 5].map(() => value('pg_sleep(0.05)')));

  await until(() => info().idle === 2);
  expect(info().busy).toBe(0);
});

it('retires connections at max_age', async () => {
  const { value } = poolWith({ pool: 1, max_age: 0.05 });
  const first = await value('pg_backend_pid()');

  expect(await until(async () => (await value('pg_backend_pid()')) !== first)).toBe(true);
});

it('never has more than max_connections on a database', async () => {
  const handler = shop.newHandler({ pool: 3 });
  const pool = createPool(handler, shop.ShardRecord);
  const results = await connectedTo({ shard: 'two' }, () =>
    Promise.all(Array.from({ length: 60 }, () => pool.query('SELECT pg_backend_pid() AS pid'))),
  );

  expect(new Set(results.map(({ rows }) => rows[0].pid)).size).toBeLessThanOrEqual(3);
});
