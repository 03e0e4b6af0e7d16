import { once } from 'node:events';
import { afterEach, describe, expect, it } from '@jest/globals';
import {
  connectedTo,
  ConnectionNotDefinedError,
  ConnectsTo,
  CrossDatabaseError,
  DatabaseUnavailableError,
  NoShardSelectedError,
  prohibitShardSwapping,
  ReadOnlyError,
  ShardSwapProhibitedError,
  whilePreventingWrites,
  WrongShardError,
} from 'connects-to';
import { createPool } from 'connects-to/pg';
import { recordQueries } from 'connects-to/testing';
import { Pool, Query } from 'pg';
import { from as copyFrom, to as copyTo } from 'pg-copy-streams';
import Cursor from 'pg-cursor';
import QueryStream from 'pg-query-stream';
import { PLACE, useShop } from '../support/shop';
import { until } from '../support/until';

const shop = useShop();
const { handler, ApplicationRecord, ShardRecord } = shop;
const global = createPool(handler, ApplicationRecord);
const sharded = createPool(handler, ShardRecord);

afterEach(() => until(() => !handler.hasActiveConnections()));

describe("pg's own forms", () => {
  it('is a pg.Pool', () => {
    expect(global).toBeInstanceOf(Pool);
  });

  it.each([
    ['plainly', <T>(work: () => T) => work()],
    ['under the guard', whilePreventingWrites],
  ])('take configs, names, types and several statements %s', async (_how, run) => {
    await run(async () => {
      const types = { getTypeParser: () => (text: string) => `<${text}>` };
      const named = { name: 'echo', text: 'SELECT $1::int', rowMode: 'array' as const, types };
      await expect(global.query({ name: 'echo', text: 'SELEKT' })).rejects.toBeDefined();

      expect((await global.query(named, [1])).rows).toEqual([['<1>']]);
      expect((await global.query(named, [2])).rows).toEqual([['<2>']]);
      expect(await global.query('SELECT 1 AS a; SELECT 2 AS b')).toMatchObject([
        { rows: [{ a: 1 }] },
        { rows: [{ b: 2 }] },
      ]);
      await expect(global.query('SELECT nope')).rejects.toMatchObject({
        code: '42703',
        position: '8',
      });
      const loop: Record<string, unknown> = {};
      await expect(global.query('SELECT $1::json', [(loop.self = loop)])).rejects.toThrow(
        'circular',
      );
      await expect(global.query({ text: 'SELECT 1', values: 'x' as never })).rejects.toThrow(
        'must be an array',
      );
      expect((await global.query('SELECT 3 AS c')).rows).toEqual([{ c: 3 }]);
    });
  });

  it("call back in the caller's context", async () => {
    const place = await connectedTo(
      { shard: 'two' },
      () =>
        new Promise((resolve, reject) => {
          sharded.connect((_error, client, done) =>
            client!.query('SELECT 1', () => {
              done();
              sharded.query(`SELECT ${PLACE}`, (error, result) =>
                error ? reject(error) : resolve(result.rows[0].place),
              );
            }),
          );
        }),
    );

    expect(place).toBe('shard_two');
  });

  it('run statements that nobody awaited in order', async () => {
    const client = await global.connect();
    const sent = [
      'INSERT INTO users VALUES (1)',
      'BEGIN',
      'DELETE FROM users',
      'ROLLBACK',
      'UPDATE users SET id = 2',
    ].map((sql) => client.query(sql));
    client.release();
    await Promise.all(sent);

    expect(await shop.rows()).toEqual(['primary.users#2']);
    await expect(client.query('SELECT 1')).rejects.toMatchObject({ code: 'RELEASED' });
  });

  it('cut off a query when released with an error', async () => {
    const client = await global.connect();
    await client.query('SET a.b = 1');
    const stuck = client.query('SELECT pg_sleep(20)');

    client.release(true);

    await expect(stuck).rejects.toThrow(DatabaseUnavailableError);
  });

  it('finish a Query object that was sent before the release', async () => {
    const client = await global.connect();
    const query = client.query(new Query('INSERT INTO users VALUES (1)'));
    client.release();
    await once(query, 'end');

    expect(await shop.rows()).toEqual(['primary.users#1']);
  });

  it.each([{}, { rows: 1 }])(
    'answer a Query object that steers a transaction, with %j',
    async (options) => {
      const client = await global.connect();
      const script = [
        'BEGIN',
        'SET TRANSACTION ISOLATION LEVEL SERIALIZABLE',
        'INSERT INTO users VALUES (1)',
        'SAVEPOINT one',
        'INSERT INTO users VALUES (2)',
        'ROLLBACK TO one',
        'RELEASE one',
        'COMMIT;',
        'ROLLBACK',
      ];
      const commands: unknown[] = [];
      for (const text of script) {
        const config = { text, ...options };
        const query = new Query(config, (error, { command }) => commands.push(error ?? command));
        await once(client.query(query), 'end');
      }
      const refused = once(client.query(new Query('RELEASE one')), 'end');
      await expect(refused).rejects.toThrow('no savepoint');
      client.release();

      expect(commands).toEqual(script.map((text) => /\w+/.exec(text)?.[0]));
      expect(await shop.rows()).toEqual(['primary.users#1']);
    },
  );

  it('refuse a cursor or a stream that steers a transaction, and begin none', async () => {
    const client = await global.connect();
    const readers = [
      () => client.query(new Cursor('BEGIN')).read(1),
      () => client.query(new QueryStream('BEGIN')).toArray(),
      () => client.query(copyTo('BEGIN')).toArray(),
      () => once(client.query(copyFrom('BEGIN')), 'finish'),
    ];
    for (const read of readers) await expect(read()).rejects.toThrow('cannot steer a transaction');
    await client.query('INSERT INTO users VALUES (1)');
    client.release();

    expect(await shop.rows()).toEqual(['primary.users#1']);
  });

  it('keep the statements of one text in one transaction, and refuse a lone BEGIN', async () => {
    await expect(
      global.query('INSERT INTO users VALUES (1); SET TRANSACTION READ WRITE; SELECT 1 / 0'),
    ).rejects.toMatchObject({ code: '22012' });
    await global.query('BEGIN; INSERT INTO users VALUES (2); COMMIT; INSERT INTO users VALUES (3)');
    await expect(global.query('BEGIN')).rejects.toThrow('needs a client of its own');

    expect(await shop.ids('primary', 'users')).toEqual([2, 3]);
  });

  it("send the statements between a text's BEGIN and COMMIT together, and answer each", async () => {
    const inserts = Array.from({ length: 50 }, (_, id) => `INSERT INTO users VALUES (${id});`);
    let results: unknown;

    const sent = await recordQueries(async () => {
      results = await global.query(`BEGIN; ${inserts.join('')} COMMIT`);
    });

    expect(sent).toHaveLength(1);
    expect(results).toMatchObject(
      ['BEGIN', ...inserts.map(() => 'INSERT'), 'COMMIT'].map((command) => ({ command })),
    );
    expect(await shop.ids('primary', 'users')).toHaveLength(50);
  });

  it('send a script of many transactions whole, and keep those before one that fails', async () => {
    const script = [...Array(30).keys(), 0].map(
      (id) => `BEGIN; INSERT INTO users VALUES (${id}); COMMIT;`,
    );

    const sent = await recordQueries(() =>
      expect(global.query(script.join(''))).rejects.toMatchObject({ code: '23505' }),
    );

    expect(sent).toHaveLength(1);
    expect((await global.query('SELECT FROM users')).rowCount).toBe(30);
  });

  it('deliver notifications', async () => {
    const client = await global.connect();
    await client.query('LISTEN news');
    const heard = once(client, 'notification');
    await shop.query('primary', "NOTIFY news, 'hello'");

    expect(await heard).toMatchObject([{ payload: 'hello' }]);
    client.release();
  });

  it('honour query_timeout', async () => {
    const slow = { text: 'SELECT pg_sleep(2)', query_timeout: 20 };

    await expect(global.query(slow)).rejects.toThrow(DatabaseUnavailableError);
  });

  it("end without closing the handler's connections", async () => {
    const own = createPool(handler, ApplicationRecord);
    await own.end();

    await expect(own.query('SELECT 1')).rejects.toMatchObject({ code: 'RELEASED' });
    expect((await global.query('SELECT 1')).rowCount).toBe(1);
  });
});

describe('streams', () => {
  const read = async (pool: Pool, sql: string) => {
    const client = await pool.connect();
    return client
      .query(new QueryStream(sql))
      .toArray()
      .finally(() => client.release());
  };

  it('follow the context and the guard', async () => {
    await connectedTo({ role: 'reading', shard: 'two' }, async () => {
      expect(await read(sharded, `SELECT ${PLACE}`)).toEqual([{ place: 'shard_two' }]);
      await expect(read(sharded, "SELECT add_row('orders', 1)")).rejects.toThrow(ReadOnlyError);
    });
    await expect(read(sharded, 'SELECT 1')).rejects.toThrow(NoShardSelectedError);
    expect(await shop.rows()).toEqual([]);
  });

  it('fail, and do not hang, when the connection dies', async () => {
    const dying =
      'SELECT n, CASE n WHEN 500 THEN pg_terminate_backend(pg_backend_pid()) END FROM generate_series(1, 9999) n';

    await expect(read(global, dying)).rejects.toThrow(DatabaseUnavailableError);
  });

  it('are never sent if they are closed first', async () => {
    const client = await createPool(shop.newHandler(), ApplicationRecord).connect();
    client.query(new QueryStream('SELECT 1')).destroy();

    expect((await client.query('SELECT 2 AS n')).rows).toEqual([{ n: 2 }]);
    client.release();
  });

  it('free their connection when the client is released half way', async () => {
    const client = await global.connect();
    await once(
      client.query(new QueryStream('SELECT generate_series(1, 9999)')).on('error', () => {}),
      'readable',
    );
    expect(handler.hasActiveConnections()).toBe(true);

    client.release();

    expect(await until(() => !handler.hasActiveConnections())).toBe(true);
  });
});

it('keeps a client on the shard where it was made', async () => {
  const client = await connectedTo({ shard: 'one' }, () => sharded.connect());

  await expect(connectedTo({ shard: 'two' }, () => client.query('SELECT 1'))).rejects.toThrow(
    WrongShardError,
  );
  expect((await client.query(`SELECT ${PLACE}`)).rows).toEqual([{ place: 'shard_one' }]);
  client.release();
});

it("does not let a client's own shard pass a lock", async () => {
  const client = await connectedTo({ shard: 'one' }, () => sharded.connect());
  const sent = prohibitShardSwapping(() => client.query('SELECT 1'));

  await expect(sent.finally(() => client.release())).rejects.toThrow(ShardSwapProhibitedError);
});

describe('with no class', () => {
  const placeOf = async (pool: Pool) => (await pool.query(`SELECT ${PLACE}`)).rows[0].place;

  it('goes by for, else the chosen shard, else the default class', async () => {
    const any = createPool(handler);

    expect(await placeOf(any)).toBe('primary');
    expect(await connectedTo({ role: 'reading' }, () => placeOf(any))).toBe('primary replica');
    await connectedTo({ shard: 'two' }, async () => {
      expect(await placeOf(any)).toBe('shard_two');
      expect(await connectedTo({ for: ApplicationRecord }, () => placeOf(any))).toBe('primary');
    });
  });

  it('never guesses between two sharded classes, or without any', async () => {
    const own = shop.newHandler();
    const any = createPool(own);
    const inTwo = () => connectedTo({ shard: 'two' }, () => placeOf(any));
    await expect(inTwo()).rejects.toThrow(ConnectionNotDefinedError);

    createPool(own, ShardRecord);
    createPool(own, ConnectsTo({ shards: { two: { writing: 'primary' } } })(class Other {}));

    await expect(inTwo()).rejects.toThrow(CrossDatabaseError);
    await expect(inTwo()).rejects.toThrow('could be ShardRecord or Other');
  });
});
