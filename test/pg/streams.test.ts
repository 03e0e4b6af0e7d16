import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { beforeAll, describe, expect, it } from '@jest/globals';
import { connectedTo, transaction, withSession, writeToken } from 'connects-to';
import type { Pool } from 'pg';
import { from as copyFrom, to as copyTo } from 'pg-copy-streams';
import Cursor from 'pg-cursor';
import QueryStream from 'pg-query-stream';
import { startPgBouncer } from '../cluster/pgbouncer';
import { useReplicated } from '../support/replicated';
import { until } from '../support/until';

const cluster = useReplicated();
const { servers } = cluster;

beforeAll(() =>
  servers.primary.query(
    'CREATE TABLE seats (id int UNIQUE DEFERRABLE INITIALLY DEFERRED); GRANT ALL ON seats TO app',
  ),
);

const WRITERS: [string, (pool: Pool, table: string, ids: number[]) => Promise<unknown>][] = [
  [
    'COPY',
    async (pool, table, ids) => {
      const client = await pool.connect();
      const copy = client.query(copyFrom(`COPY ${table} (id) FROM STDIN`));
      await pipeline(Readable.from(ids.map((id) => `${id}\n`)), copy).finally(() =>
        client.release(),
      );
    },
  ],
  [
    'COPY of an INSERT',
    async (pool, table, ids) => {
      const client = await pool.connect();
      const insert = `INSERT INTO ${table} (id) VALUES (${ids.join('), (')}) RETURNING id`;
      await client
        .query(copyTo(`COPY (${insert}) TO STDOUT`))
        .toArray()
        .finally(() => client.release());
    },
  ],
  [
    'a cursor that is closed early',
    async (pool, table, ids) => {
      const client = await pool.connect();
      const cursor = client.query(
        new Cursor(`INSERT INTO ${table} (id) SELECT unnest($1::int[]) RETURNING id`, [ids]),
      );
      await cursor.read(1);
      await cursor.close().finally(() => client.release());
    },
  ],
  [
    'a stream of INSERT … RETURNING',
    async (pool, table, ids) => {
      const client = await pool.connect();
      const stream = new QueryStream(
        `INSERT INTO ${table} (id) SELECT unnest($1::int[]) RETURNING id`,
        [ids],
      );
      await client
        .query(stream)
        .toArray()
        .finally(() => client.release());
    },
  ],
];

describe.each(['directly', 'behind PgBouncer'])('%s', (way) => {
  /** With settings, a stream behind PgBouncer runs between a BEGIN and a COMMIT of the library's. */
  async function connect() {
    if (way === 'directly') return cluster.connect();
    const bouncer = await startPgBouncer({ host: '127.0.0.1', port: servers.primary.port });
    cluster.later(() => bouncer.stop());
    const variables = { work_mem: '5MB' };
    return cluster.connect({
      primary: { port: bouncer.port, username: 'postgres', pgbouncer: true, variables },
    });
  }

  describe.each(WRITERS)('%s', (_name, write) => {
    it('has committed, and is known to its session, when it ends', async () => {
      const { pool } = await connect();
      await cluster.break('a', 'pauseReplay');
      await cluster.break('b', 'pauseReplay');

      await withSession(async () => {
        await write(pool, 'users', [1]);
        const [token, read] = await Promise.all([
          writeToken(),
          connectedTo({ role: 'reading' }, () => pool.query('SELECT id FROM users')),
        ]);
        expect([typeof token, read.rows]).toEqual(['string', [{ id: 1 }]]);
      });
    });

    it('raises the error of its commit', async () => {
      const { pool } = await connect();

      await expect(write(pool, 'seats', [1, 1])).rejects.toMatchObject({ code: '23505' });

      expect(await servers.primary.query('SELECT FROM seats')).toEqual([]);
      expect((await pool.query('SELECT 1 AS one')).rows).toEqual([{ one: 1 }]);
    });
  });

  it('COPY FROM STDIN with no stream raises, alone and as the start of a transaction', async () => {
    const { pool } = await connect();
    const copy = () => pool.query('COPY users FROM STDIN');

    await expect(copy()).rejects.toThrow('No source stream');
    await expect(transaction(copy)).rejects.toThrow('No source stream');
    expect((await pool.query('SELECT 1 AS one')).rows).toEqual([{ one: 1 }]);
  });

  it('query_timeout stops the statement on its server', async () => {
    const { pool } = await connect();
    await pool.query('SELECT');
    const slow = { text: 'INSERT INTO users SELECT 1 FROM pg_sleep(600)', query_timeout: 300 };

    await expect(pool.query(slow)).rejects.toThrow('query_timeout');

    const running = "SELECT FROM pg_stat_activity WHERE wait_event = 'PgSleep'";
    await until(async () => (await servers.primary.query(running)).length === 0);
    expect((await pool.query('SELECT FROM users')).rows).toEqual([]);
  });
});
