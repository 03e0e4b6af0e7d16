import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { setTimeout as delay } from 'node:timers/promises';
import {
  afterAll,
  afterEach,
  beforeAll,
  beforeEach,
  describe,
  expect,
  it,
  jest,
} from '@jest/globals';
import {
  connectedTo,
  ConnectionHandler,
  ConnectsTo,
  DatabaseConfigurations,
  ReadOnlyError,
  withSession,
  writeToken,
  type DatabaseSettings,
} from 'connects-to';
import { createPool } from 'connects-to/pg';
import { recordQueries } from 'connects-to/testing';
import { Client, type QueryResult } from 'pg';
import { Pipeline } from '../../src/pool/pipeline';
import { Connection } from '../../src/postgres/connection';
import { ownRequest } from '../../src/postgres/request';
import { startPgBouncer } from '../cluster/pgbouncer';
import { useDatabases } from '../support/databases';
import { takeReadsForQuick } from '../support/pipeline-mode';
import { until } from '../support/until';

const { settings, replicaSettings, query, ids, caughtUp } = useDatabases(['main']);
const READS = 12;
/** Fails for 0, waits for the advisory lock 1 for -1, and else tells its session. */
const SQL = `SELECT $1::int AS n, 1 / $1 AS inverse, pid, who FROM sessions
              WHERE $1 <> -1 OR EXISTS (SELECT FROM gate)`;

const closers: (() => Promise<unknown>)[] = [];
let judgeByTime: () => void;
beforeEach(() => void (judgeByTime = takeReadsForQuick()));
afterEach(() => judgeByTime());
afterEach(() => void jest.useRealTimers());
afterEach(() => Promise.all(closers.splice(0).map((close) => close())));
beforeAll(async () => {
  await query(
    'main',
    `CREATE VIEW sessions AS SELECT pg_backend_pid() AS pid, current_setting('app.who', true) AS who;
     CREATE VIEW gate AS SELECT pg_advisory_xact_lock_shared(1)::text OFFSET 0;
     CREATE TABLE visits (id int PRIMARY KEY);
     CREATE FUNCTION visit() RETURNS int LANGUAGE plpgsql AS $$ BEGIN
       RAISE NOTICE '%', current_setting('app.who', true);
       IF current_setting('app.who', true) = 'writer' THEN INSERT INTO visits VALUES (1); END IF;
       RETURN 1; END $$;
     CREATE FUNCTION look() RETURNS int STABLE LANGUAGE plpgsql AS 'BEGIN RETURN visit(); END';
     CREATE VIEW visiting AS SELECT pg_backend_pid() AS pid, look()`,
  );
  await caughtUp();
});

function open(more: DatabaseSettings = {}) {
  const Record = ConnectsTo({ database: { writing: 'main', reading: 'replica' } })(class Record {});
  const own = { max_connections: READS, checkout_timeout: 60, ...more };
  const test = {
    main: { ...settings('main'), ...own },
    replica: { ...replicaSettings('main'), ...own },
  };
  const configurations = new DatabaseConfigurations({ test }, { env: 'test', vars: {} });
  const handler = new ConnectionHandler(configurations);
  closers.push(() => handler.close());
  const pool = createPool(handler, Record);
  const read = async (n: number, sql = SQL) =>
    (await pool.query(sql, sql === SQL ? [n] : [])).rows[0];
  const together = <T>(work: (n: number) => Promise<T>) =>
    Array.from({ length: READS }, (_, at) => work(at + 1));
  /** How many sessions answer reads that arrive together, once each could have one of its own. */
  const sessions = async (sql = SQL) =>
    new Set((await Promise.all(together((n) => read(n, sql)))).map(({ pid }) => pid)).size;
  const warm = async () => {
    const clients = await Promise.all(together(() => pool.connect()));
    await Promise.all(clients.map((client) => client.query('BEGIN; SELECT 1')));
    for (const client of clients) await client.query('COMMIT').then(() => client.release());
  };
  const prove = async (sql = SQL) => {
    await warm();
    await until(async () => (await sessions(sql)) < READS / 2);
  };
  /** For a pool of one. The rounds find that it is direct, that the read is quick, and its views. */
  const proveAlone = async () => {
    for (let round = 0; round < 3; round++) await Promise.all([read(1), read(1)]);
  };
  return { proveAlone, configurations, handler, pool, read, together, sessions, warm, prove };
}

async function closeGate() {
  const holder = new Client({ ...settings('main'), user: settings('main').username });
  await holder.connect();
  closers.push(() => holder.end());
  await holder.query('SELECT pg_advisory_lock(1)');
  return () => holder.query('SELECT pg_advisory_unlock(1)');
}

const waiters = () =>
  query(
    'main',
    'SELECT pid FROM pg_locks l JOIN pg_database d ON d.oid = l.database WHERE datname = current_database() AND NOT granted',
  );

describe.each([{}, { prepared_statements: true }])(
  'reads that share a connection, with %p',
  (more) => {
    it('each get their own answer, variables and event', async () => {
      const { read, together, prove } = open(more);
      await prove();
      let rows: unknown[] = [];

      const events = await recordQueries(async () => {
        rows = await Promise.all(
          together((n) => connectedTo({ variables: n % 2 ? { 'app.who': n } : {} }, () => read(n))),
        );
      });
      const nobody = expect.not.stringMatching(/\d/);
      expect(rows).toMatchObject(
        Array.from({ length: READS }, (_, at) => ({
          n: at + 1,
          who: at % 2 ? nobody : `${at + 1}`,
        })),
      );
      expect(events).toHaveLength(READS);
    });

    it("are not touched by another's error, or by a value that pg cannot send", async () => {
      const { pool, read, together, prove } = open(more);
      await prove();
      const unsendable = { toPostgres: () => JSON.parse('{') };

      const outcomes = await Promise.allSettled(
        together((n) => (n === 7 ? pool.query(SQL, [unsendable]) : read(n === 3 ? 0 : n))),
      );
      expect(
        outcomes.map((one) =>
          one.status === 'fulfilled' ? one.value.n : (one.reason.code ?? one.reason.name),
        ),
      ).toEqual([1, 2, '22012', 4, 5, 6, 'SyntaxError', 8, 9, 10, 11, 12]);
    });

    it('leave one that waits for a lock, whose holder may be waiting for them', async () => {
      const { handler, read, together, prove } = open(more);
      await prove();
      const openGate = await closeGate();

      const [first, blocked, ...rest] = together((n) => read(n === 2 ? -1 : n));
      expect((await Promise.all([first, ...rest])).map(({ n }) => n)).toEqual([
        1, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12,
      ]);
      await until(() => handler.connectionPoolList()[0]?.busy === 1);
      await openGate();
      expect((await blocked).n).toBe(-1);
      await until(() => handler.connectionPoolList()[0]?.busy === 0);
    });
  },
);

it("time out alone under the server's statement_timeout", async () => {
  const { read, together, prove } = open();
  await prove();
  await closeGate();
  const variables = { statement_timeout: 1 };

  const outcomes = await Promise.allSettled(
    together((n) => (n === 2 ? connectedTo({ variables }, () => read(-1)) : read(n))),
  );
  expect(
    outcomes.flatMap((one, at) => (one.status === 'rejected' ? [at + 1, one.reason.code] : [])),
  ).toEqual([2, '57014']);
});

it('are all retried when their connection is lost', async () => {
  const { read, together, prove } = open();
  await prove();
  const openGate = await closeGate();

  const reads = together((n) => read(n === 2 ? -1 : n));
  await until(async () => (await waiters()).length > 0);
  await query('main', 'SELECT pg_terminate_backend($1)', [(await waiters())[0]?.pid]);
  await openGate();
  expect(await Promise.all(reads)).toHaveLength(READS);
});

it('send a write that a view hides alone, and once, or refuse it where writes are prevented', async () => {
  const { read, together, prove } = open();
  const sql = 'TABLE visiting';
  const asWriter = (preventWrites: boolean) =>
    Promise.all(
      together((n) =>
        connectedTo({ variables: n === 3 ? { 'app.who': 'writer' } : {}, preventWrites }, () =>
          read(n, sql),
        ),
      ),
    );
  await prove(sql);

  await asWriter(false);
  expect(await ids('main', 'visits')).toEqual([1]);
  await expect(asWriter(true)).rejects.toThrow(ReadOnlyError);
  await query('main', 'DELETE FROM visits');
});

describe("a function that would catch the guard's error", () => {
  beforeAll(() =>
    query(
      'main',
      `CREATE TABLE audits (id serial);
       CREATE FUNCTION audit() RETURNS int LANGUAGE plpgsql SECURITY DEFINER AS $$ BEGIN
         INSERT INTO audits DEFAULT VALUES; RETURN 1; EXCEPTION WHEN OTHERS THEN RETURN 0; END $$;
       CREATE VIEW auditing AS SELECT audit();
       CREATE VIEW audited AS TABLE auditing;
       CREATE FUNCTION seems_stable() RETURNS int LANGUAGE plpgsql STABLE AS $$ BEGIN RETURN audit(); END $$;
       CREATE TABLE watched AS SELECT 1 AS id;
       ALTER TABLE watched ENABLE ROW LEVEL SECURITY;
       CREATE POLICY watch ON watched USING (audit() >= 0)`,
    ),
  );

  afterAll(() => query('main', 'DROP FUNCTION audit CASCADE'));

  it.each(['TABLE audited', 'SELECT seems_stable()', 'TABLE watched'])(
    'keeps every write that %s makes',
    async (sql) => {
      await query('main', 'TRUNCATE audits');
      const { read, together } = open();
      // A policy binds no superuser.
      const variables = { role: 'pg_read_all_data' };

      for (let round = 0; round < 4; round++)
        await connectedTo({ variables }, () => Promise.all(together((n) => read(n, sql))));
      expect(await ids('main', 'audits')).toHaveLength(4 * READS);
    },
  );

  it('keeps the writes of a view that is made while other reads share', async () => {
    const { read, together, prove } = open();
    await prove('TABLE sessions');
    await query('main', 'TRUNCATE audits; CREATE VIEW newcomer AS SELECT audit()');

    for (let round = 0; round < 4; round++)
      await Promise.all(together((n) => read(n, 'TABLE newcomer')));
    expect(await ids('main', 'audits')).toHaveLength(4 * READS);
  });
});

describe("a handler that would catch the guard's error", () => {
  const WRITE = 'INSERT INTO "Other Place".notes DEFAULT VALUES';
  const plpgsql = (name: string, volatility: string, body: string): string =>
    `CREATE FUNCTION "Other Place".${name}() RETURNS int ${volatility} LANGUAGE plpgsql
       AS $$ BEGIN ${body}; END $$;`;
  const CATCHING = plpgsql(
    'outside',
    'VOLATILE',
    `${WRITE}; RETURN 1; EXCEPTION WHEN OTHERS THEN RETURN 0`,
  );
  const OUTSIDE = '"Other Place".outside()';
  const INSIDE = '"Other Place".inside()';
  const STABLE_OUTSIDE = plpgsql('outside', 'STABLE', `RETURN ${INSIDE}`);

  afterEach(() => query('main', 'DROP SCHEMA "Other Place" CASCADE'));

  it.each([
    ['under quoted names', CATCHING, OUTSIDE],
    [
      'in a STABLE function',
      plpgsql('inside', 'VOLATILE', `${WRITE}; RETURN 1`) +
        plpgsql('outside', 'STABLE', `RETURN ${INSIDE}; EXCEPTION WHEN OTHERS THEN RETURN 0`),
      OUTSIDE,
    ],
    [
      'after comments',
      plpgsql(
        'inside',
        'VOLATILE',
        `${WRITE}; RETURN 1; EXCEPTION -- Best effort.\n /* Any. */ WHEN OTHERS THEN RETURN 0`,
      ) + STABLE_OUTSIDE,
      OUTSIDE,
    ],
    [
      'behind an operator',
      `${CATCHING} CREATE FUNCTION "Other Place".noting(int) RETURNS int RETURN ${OUTSIDE};
       CREATE OPERATOR "Other Place".!!! (RIGHTARG = int, FUNCTION = "Other Place".noting);`,
      'OPERATOR("Other Place".!!!) 1',
    ],
    [
      'behind an aggregate',
      `${CATCHING} CREATE FUNCTION "Other Place".step(int) RETURNS int RETURN ${OUTSIDE};
       CREATE AGGREGATE "Other Place".noting(*) (SFUNC = "Other Place".step, STYPE = int, INITCOND = 0);`,
      '"Other Place".noting(*)',
    ],
  ])('loses no write %s', async (_, definitions, expression) => {
    await query(
      'main',
      `CREATE SCHEMA "Other Place"; CREATE TABLE "Other Place".notes (); ${definitions}
       CREATE VIEW "Other Place"."A ""View""" AS SELECT ${expression} AS n`,
    );
    const { read, together } = open();

    for (let round = 0; round < 4; round++)
      await Promise.all(together((n) => read(n, 'TABLE "Other Place"."A ""View"""')));
    expect(await query('main', 'TABLE "Other Place".notes')).toHaveLength(4 * READS);
  });

  it.each([
    [
      'an operator',
      `CREATE FUNCTION "Other Place".noting(int) RETURNS int RETURN ${OUTSIDE};
       CREATE OPERATOR "Other Place".!!! (RIGHTARG = int, FUNCTION = "Other Place".noting)`,
      'SELECT OPERATOR("Other Place".!!!) 1',
    ],
    [
      'a cast',
      `CREATE TYPE "Other Place".mood AS ENUM ('calm');
       CREATE FUNCTION "Other Place".noting("Other Place".mood) RETURNS int RETURN ${OUTSIDE};
       CREATE CAST ("Other Place".mood AS int) WITH FUNCTION "Other Place".noting`,
      `SELECT 'calm'::"Other Place".mood::int`,
    ],
  ])('loses no write behind %s in the read itself', async (_, definitions, sql) => {
    await query(
      'main',
      `CREATE SCHEMA "Other Place"; CREATE TABLE "Other Place".notes (); ${CATCHING} ${definitions}`,
    );
    const { read, together } = open();

    for (let round = 0; round < 4; round++) await Promise.all(together((n) => read(n, sql)));
    expect(await query('main', 'TABLE "Other Place".notes')).toHaveLength(4 * READS);
  });
});

it('hear only their own notices', async () => {
  const { pool, together, prove } = open();
  await prove('TABLE visiting');

  const heard = await Promise.all(
    together(async (n) => {
      const client = await pool.connect();
      const notices = new Set<unknown>();
      client.on('notice', ({ message }) => notices.add(message));
      await connectedTo({ variables: { 'app.who': n } }, () => client.query('TABLE visiting'));
      client.release();
      return [...notices].join();
    }),
  );
  expect(heard).toEqual(heard.map((_, at) => `${at + 1}`));
});

it("see their own sessions' writes on a replica", async () => {
  const { pool, together } = open();
  const own = (id: number) =>
    withSession(async () => {
      await pool.query('INSERT INTO visits VALUES ($1)', [id]);
      return await connectedTo({ role: 'reading' }, () =>
        pool.query('SELECT FROM visits WHERE id = $1', [id]),
      );
    });

  for (let round = 1; round <= 20; round++) {
    const found = await Promise.all(together((n) => own(round * 100 + n)));
    expect(found.filter(({ rowCount }) => rowCount !== 1)).toEqual([]);
  }
  await query('main', 'DELETE FROM visits');
});

it('count as waiting while their pool is full, and all time out', async () => {
  const { handler, pool, read, together, proveAlone } = open({
    max_connections: 1,
    checkout_timeout: 2,
  });
  await proveAlone();
  const client = await pool.connect();
  await client.query('BEGIN; SELECT 1');

  const reads = Promise.allSettled(together(read));
  expect(handler.connectionPoolList()[0]).toMatchObject({ busy: 1, waiting: READS });
  expect(new Set((await reads).map((one) => one.status === 'rejected' && one.reason.code))).toEqual(
    new Set(['CONNECTION_TIMEOUT']),
  );
  expect(handler.connectionPoolList()[0]).toMatchObject({ busy: 1, waiting: 0 });
  client.release();
  expect(await Promise.all(together(read))).toHaveLength(READS);
});

it('tell of each retry after a stall, also under fake timers that are far ahead', async () => {
  const { read, together, prove } = open();
  await prove();
  const openGate = await closeGate();
  const codes: unknown[] = [];
  const record = (event: unknown) => codes.push((event as { error: { code: string } }).error.code);
  subscribe('connects-to:retry', record);
  closers.push(async () => unsubscribe('connects-to:retry', record));
  jest.useFakeTimers();
  jest.advanceTimersByTime(3_600_000);

  const reads = together((n) => read(n === 3 ? -1 : n));
  await Promise.all(reads.filter((_, at) => at !== 2));
  jest.useRealTimers();
  expect(new Set(codes)).toEqual(new Set(['PIPELINE_STALLED']));
  await openGate();
  await reads[2];
});

it("stay on a replica when a stall holds up the check for their sessions' writes", async () => {
  const { pool, together } = open({ max_connections: 2 });
  const text = 'SELECT pg_is_in_recovery() AS standby FROM nap($1)';
  await query(
    'main',
    'CREATE FUNCTION nap(float) RETURNS void STABLE LANGUAGE sql AS $$ SELECT pg_sleep($1) $$',
  );
  await caughtUp();
  const read = async (seconds: number) => {
    return (await connectedTo({ role: 'reading' }, () => pool.query(text, [seconds]))).rows[0];
  };
  for (let round = 0; round < 3; round++) await Promise.all(together(() => read(0)));

  const row = await withSession(async () => {
    await pool.query('INSERT INTO visits VALUES (1)');
    // Learns the position, and leaves the replica's connections unasked.
    await writeToken();
    await caughtUp();
    const others = [0.1, 0.1].map((seconds) =>
      connectedTo({ allowStale: true }, () => read(seconds)),
    );
    return (await Promise.all([read(0), ...others]))[0];
  });
  await query('main', 'DELETE FROM visits');
  expect(row).toEqual({ standby: true });
});

it('do not inherit the deadline of one that has long waited for a connection', async () => {
  const { pool, read, proveAlone } = open({ max_connections: 1, checkout_timeout: 1 });
  await proveAlone();
  const client = await pool.connect();
  await client.query('BEGIN; SELECT 1');

  const early = read(1);
  const late = delay(600).then(() => read(2));
  await expect(early).rejects.toMatchObject({ code: 'CONNECTION_TIMEOUT' });
  await client.query('COMMIT');
  client.release();
  expect((await late).n).toBe(2);
});

it('do not all fail with one login', async () => {
  const { pool, read, together, proveAlone } = open({ max_connections: 1 });
  await proveAlone();
  const client = await pool.connect();
  await client.query('BEGIN; SELECT 1');
  const login = jest.spyOn(Connection, 'open').mockRejectedValueOnce(new Error('reset'));
  closers.push(async () => login.mockRestore());

  const reads = Promise.all(together(read));
  client.release(true);
  expect(await reads).toHaveLength(READS);
});

it('are watched when the last of them is sent behind one that was dismissed', async () => {
  const [config] = open().configurations.configsFor();
  const connection = await Connection.open(config!);
  closers.push(async () => connection.destroy(new Error('the test is over')));
  await connection.identify();
  await closeGate();
  const pipeline = new Pipeline({ checkout: () => connection, checkin: () => {} });
  pipeline.quick.noteRoundTrip(0);
  const send = async (sql: string) => (await connection.send(ownRequest(sql))).error;
  const batch = pipeline.join({ holding: false });
  pipeline.join({ holding: false });

  const question = send('SELECT pg_sleep(0.2)');
  await send('TABLE gate');
  pipeline.leave(batch);
  await question;
  expect(await send('SELECT')).toMatchObject({ code: 'PIPELINE_STALLED' });
  pipeline.leave(batch);
});

describe('reads that go alone', () => {
  let pooler: Awaited<ReturnType<typeof startPgBouncer>>;
  beforeAll(
    async () =>
      void (pooler = await startPgBouncer(settings('main'), {
        mode: 'session',
        poolSize: READS + 3,
      })),
  );
  afterAll(() => pooler.stop());

  it.each([
    ['pipeline: false', () => ({ pipeline: false })],
    ['a pooler', () => ({ host: pooler.host, port: pooler.port })],
  ])('are all, with %s', async (_, more) => {
    const { read, sessions, warm } = open(more());
    await warm();
    await read(1);

    expect(await sessions()).toBe(READS);
  });

  it('are those that have not proved quick, and those with a query_timeout', async () => {
    const { pool, together, sessions, prove } = open();
    await prove();
    const timed = await Promise.all(
      together((n) => pool.query({ text: SQL, values: [n], query_timeout: 60_000 } as never)),
    );

    expect(
      new Set(timed.map((result) => (result as unknown as QueryResult).rows[0].pid)).size,
    ).toBe(READS);
    judgeByTime();
    await query('main', 'CREATE VIEW slow AS SELECT pg_backend_pid() AS pid, pg_sleep(0.08)::text');
    for (let round = 0; round < 3; round++) expect(await sessions('TABLE slow')).toBe(READS);
  });
});
