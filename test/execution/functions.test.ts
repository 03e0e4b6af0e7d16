import { beforeAll, expect, it } from '@jest/globals';
import { connectedTo, transaction, withSession, writeToken } from 'connects-to';
import { useReplicated } from '../support/replicated';

const cluster = useReplicated();
const { servers } = cluster;
const connect = (defaultRole: string) =>
  cluster.connect({ all: { pool: 1 }, b: { weight: 0 } }, { defaultRole });
const calling = (call: string) => `SELECT inet_server_port() AS port, ${call}`;
const lastSentOn = async (name: 'primary' | 'a') =>
  (
    await servers[name].query<{ query: string }>(
      "SELECT query FROM pg_stat_activity WHERE usename = 'app' AND application_name <> 'connects-to probe'",
    )
  ).map(({ query }) => query);

beforeAll(async () => {
  await servers.primary.query(`
    CREATE EXTENSION pg_trgm;
    CREATE SCHEMA geo; GRANT USAGE ON SCHEMA geo TO app; GRANT CREATE ON SCHEMA public TO app;
    CREATE FUNCTION geo.area(n int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT n * n';
    CREATE FUNCTION tally() RETURNS bigint STABLE LANGUAGE sql AS 'SELECT count(*) FROM users';
    CREATE FUNCTION liar() RETURNS void STABLE LANGUAGE sql AS 'SELECT add_user(1)';
    CREATE FUNCTION "add"() RETURNS void LANGUAGE sql AS 'INSERT INTO users VALUES (1)';
    CREATE FUNCTION log(text) RETURNS void LANGUAGE sql AS 'INSERT INTO users VALUES (1)';
    CREATE FUNCTION now(int) RETURNS void LANGUAGE sql AS 'INSERT INTO users VALUES (1)'`);
  await servers.primary.caughtUp();
});

it.each(['geo.area(2)', 'tally()', "word_similarity('a', 'b')"])(
  'keeps %s on the replica from its first call, with no reset and no token',
  async (call) => {
    const app = connect('auto');

    await withSession(async () => {
      expect([await app.where(calling(call)), await app.where(calling(call))]).toEqual(['a', 'a']);
      expect(await writeToken()).toBeUndefined();
    });

    expect(await lastSentOn('a')).toContain(calling(call));
  },
);

it('sends a volatile function to the writer, and learns of a change made through the handler', async () => {
  const app = connect('auto');
  const define = async (volatility: string) => {
    await app.pool.query(
      `CREATE OR REPLACE FUNCTION one() RETURNS int ${volatility} LANGUAGE sql AS 'SELECT 1'`,
    );
    await servers.primary.caughtUp();
  };

  await define('VOLATILE');
  expect(await app.where(calling('one()'))).toBe('primary');
  await define('STABLE');
  expect(await app.where(calling('one()'))).toBe('a');
});

it.each(
  ['add()', "log('a'::text)", 'now(1)', 'liar()', 'DISTINCT ON (now()) add_user(1)'].flatMap(
    (call) => ['writing', 'auto', 'a transaction'].map((way) => [call, way]),
  ),
)('reads back what SELECT %s wrote under %s', async (call, way) => {
  const app = connect(way === 'auto' ? 'auto' : 'writing');
  await cluster.break('a', 'pauseReplay');
  await cluster.break('b', 'pauseReplay');
  const write = () => app.pool.query(`SELECT ${call}`);

  const { rows } = await withSession(async () => {
    await (way === 'a transaction' ? transaction(write) : write());
    return await connectedTo({ role: 'reading' }, () => app.pool.query('SELECT id FROM users'));
  });

  expect(rows).toEqual([{ id: 1 }]);
});

it('goes by the lexer alone where the catalogue is refused, and aborts no transaction', async () => {
  await servers.primary.query('REVOKE SELECT ON pg_proc FROM PUBLIC');
  cluster.later(() => servers.primary.query('GRANT SELECT ON pg_proc TO PUBLIC'));
  await servers.primary.caughtUp();
  const app = connect('auto');

  expect(await app.where(calling('tally()'))).toBe('primary');
  await transaction(async () => {
    await app.pool.query('INSERT INTO users VALUES (1)');
    await app.pool.query('SELECT geo.area(2)');
  });

  expect(await servers.primary.query('SELECT id FROM users')).toEqual([{ id: 1 }]);
});
