import { beforeAll, describe, expect, it, jest } from '@jest/globals';
import {
  connectedTo,
  ConnectsTo,
  CrossDatabaseError,
  DatabaseUnavailableError,
  ReadOnlyError,
  transaction,
  UnsupportedQueryError,
} from 'connects-to';
import { createPool } from 'connects-to/pg';
import { createPrismaClient } from 'connects-to/prisma';
import { createDataSource } from 'connects-to/typeorm';
import type { Pool, PoolClient } from 'pg';
import { EntitySchema } from 'typeorm';
import { PrismaClient } from '../prisma/generated/global';
import { useReplicated } from '../support/replicated';
import { until } from '../support/until';

const cluster = useReplicated();
const { servers } = cluster;
const connect = () => cluster.connect({ b: { weight: 0 } });
const on = <T>(role: string, fn: () => T) => connectedTo({ role }, fn);
const WRITE = 'INSERT INTO users VALUES (1)';
const TENANT =
  "SELECT current_setting('app.tenant', true) AS tenant, count(*)::int AS users FROM users";
const seenBy = async (sender: Pool | PoolClient) => (await sender.query(TENANT)).rows[0];
const writeApart = (pool: Pool) =>
  on('writing', () => transaction(() => pool.query(WRITE), { requiresNew: true }));
const locksOn = async (name: keyof typeof servers) =>
  (await servers[name].query("SELECT FROM pg_locks WHERE locktype = 'advisory'")).length;

async function clientOf(pool: Pool) {
  const client = await pool.connect();
  cluster.later(() => client.release());
  return client;
}

beforeAll(async () => {
  await servers.primary.query(`
    CREATE FUNCTION enter(is_local bool) RETURNS text LANGUAGE sql AS $$ SELECT set_config('app.tenant', 'a', is_local) $$;
    CREATE FUNCTION sneak() RETURNS text LANGUAGE sql AS $$ INSERT INTO users VALUES (9) RETURNING set_config('app.tenant', 'a', true) $$;
    CREATE FUNCTION tally() RETURNS bigint LANGUAGE sql AS 'SELECT count(*) FROM users';
    CREATE FUNCTION dynamic() RETURNS int STABLE LANGUAGE plpgsql AS $$ BEGIN EXECUTE 'SELECT 1'; RETURN 1; END $$;
    CREATE PROCEDURE rest() LANGUAGE sql AS 'SELECT 1';
    CREATE SEQUENCE counter; GRANT ALL ON counter TO app;
    CREATE FUNCTION draw() RETURNS bigint LANGUAGE sql AS $$ SELECT nextval('counter') $$;
    CREATE ROLE admin LOGIN; GRANT ALL ON users TO admin`);
  await servers.primary.query('CREATE DATABASE other OWNER app');
  await servers.primary.caughtUp();
});

// The warning comes once in a process, so this test is the first.
it('warns of a session lock that a client still holds when it is released', async () => {
  const warn = jest.spyOn(process, 'emitWarning').mockImplementation(() => undefined);
  cluster.later(() => warn.mockRestore());
  const { pool } = connect();
  const releaseAfter = async (...statements: string[]) => {
    const client = await pool.connect();
    for (const sql of statements) await client.query(sql);
    client.release();
    return warn.mock.calls.map(([, options]) => options);
  };

  expect(await releaseAfter('SELECT pg_advisory_lock(1)', 'SELECT pg_advisory_unlock(1)')).toEqual(
    [],
  );
  expect(await releaseAfter('SELECT pg_advisory_lock(1)')).toMatchObject([
    { code: 'CONNECTS_TO_LOCK_DROPPED' },
  ]);
  await until(async () => (await locksOn('primary')) === 0);
});

describe.each([
  ['SET LOCAL', "SET LOCAL app.tenant = 'a'", []],
  ['a function', 'SELECT enter(true)', []],
  ['a parameter', "SELECT set_config('app.tenant', 'a', $1)", [true]],
])('what a transaction sets through %s', (_way, sql, values) => {
  it("holds on its replica, which is first given time to replay the session's write", async () => {
    const { pool } = connect();

    await on('reading', () =>
      transaction(async () => {
        await pool.query(sql, values);
        await writeApart(pool);
        await servers.primary.caughtUp();
        expect(await seenBy(pool)).toEqual({ tenant: 'a', users: 1 });
        expect(await on('writing', () => seenBy(pool))).toEqual({ tenant: 'a', users: 1 });
      }),
    );
  });

  it('raises where that replica stays behind, under any role', async () => {
    const { pool } = connect();
    await cluster.break('a', 'pauseReplay');

    await on('reading', () =>
      transaction(async () => {
        await pool.query(sql, values);
        await writeApart(pool);
        await expect(seenBy(pool)).rejects.toThrow(DatabaseUnavailableError);
        await expect(on('writing', () => seenBy(pool))).rejects.toThrow('has session state');
        const stale = await connectedTo({ allowStale: true }, () => seenBy(pool));
        expect(stale).toEqual({ tenant: 'a', users: 0 });
      }),
    );
  });

  it('holds on a database that it only reads, and under reading in a transaction that may write', async () => {
    const { pool, handler } = connect();
    const Other = ConnectsTo({ database: { writing: { url: servers.primary.url('other') } } })(
      class {},
    );

    await transaction(async () => {
      await createPool(handler, Other).query('CREATE TEMP TABLE owned () ON COMMIT DROP');
      await pool.query(sql, values);
      expect((await seenBy(pool)).tenant).toBe('a');
    });
    await transaction(() =>
      on('reading', async () => {
        await pool.query(sql, values);
        expect((await seenBy(pool)).tenant).toBe('a');
      }),
    );
  });
});

describe('a transaction', () => {
  it('keeps its cursor while its replica is behind', async () => {
    const { pool } = connect();
    await cluster.break('a', 'pauseReplay');

    await on('reading', () =>
      transaction(async () => {
        await pool.query('DECLARE numbers CURSOR FOR SELECT generate_series(1, 2) AS n');
        await writeApart(pool);
        expect((await pool.query('FETCH 1 FROM numbers')).rows).toEqual([{ n: 1 }]);
      }),
    );
  });

  it('still refuses a function that writes under reading, and can write afterwards', async () => {
    const { pool } = connect();

    await transaction(async () => {
      await expect(on('reading', () => pool.query('SELECT sneak()'))).rejects.toThrow(
        ReadOnlyError,
      );
      await on('reading', () => pool.query('SELECT enter(true)'));
      await pool.query(WRITE);
    });

    expect(await servers.primary.query('SELECT id FROM users')).toEqual([{ id: 1 }]);
  });

  it('still refuses a function that writes a second database', async () => {
    const { pool, handler } = connect();
    const Other = ConnectsTo({ database: { writing: { url: servers.primary.url('other') } } })(
      class {},
    );

    const both = transaction(async () => {
      await createPool(handler, Other).query('CREATE TEMP TABLE owned () ON COMMIT DROP');
      await pool.query('SELECT sneak()').catch(() => {});
    });

    await expect(both).rejects.toThrow(CrossDatabaseError);
    expect(await servers.primary.query('SELECT FROM users')).toEqual([]);
  });

  it('leaves its replica after a function that sets nothing', async () => {
    const { pool } = connect();
    await cluster.break('a', 'pauseReplay');
    await cluster.break('b', 'pauseReplay');

    await on('reading', () =>
      transaction(async () => {
        await pool.query('SELECT tally()');
        await writeApart(pool);
        expect((await seenBy(pool)).users).toBe(1);
      }),
    );
  });
});

describe.each(["SET app.tenant = 'a'", 'SELECT enter(false)'])(
  'a client that has sent %s',
  (sql) => {
    it('stays on its writer under every role, in a transaction, and through a reload', async () => {
      const { pool, handler } = connect();
      const client = await clientOf(pool);
      await client.query(sql);
      void handler.reload(cluster.configurations({ all: { variables: { work_mem: '5MB' } } }));

      for (const role of ['writing', 'reading', 'auto', 'reports']) {
        await on(role, async () => {
          expect((await seenBy(client)).tenant).toBe('a');
          await client.query('BEGIN');
          expect((await seenBy(client)).tenant).toBe('a');
          await client.query('COMMIT');
        });
      }
      await expect(on('reading', () => client.query('SELECT add_user(1)'))).rejects.toThrow(
        ReadOnlyError,
      );
    });

    it('raises for what its replica cannot give', async () => {
      const { pool } = connect();
      const client = await clientOf(pool);
      await cluster.break('a', 'pauseReplay');

      await on('reading', async () => {
        await client.query(sql);
        await expect(on('writing', () => client.query(WRITE))).rejects.toThrow(
          UnsupportedQueryError,
        );
        expect(await seenBy(client)).toEqual({ tenant: 'a', users: 0 });
        await writeApart(pool);
        await expect(seenBy(client)).rejects.toThrow('has session state');
      });
    });

    it('raises where it would run as another user, or on the connection of a transaction()', async () => {
      const admin = { url: servers.primary.url(), username: 'admin' };
      const { pool } = cluster.connect({}, { database: { writing: 'primary', admin } });
      const client = await clientOf(pool);
      await client.query(sql);

      await expect(on('admin', () => seenBy(client))).rejects.toThrow('needs another connection');
      await expect(transaction(() => seenBy(client))).rejects.toThrow('has session state');
      expect((await seenBy(client)).tenant).toBe('a');
    });
  },
);

it('raises for a client whose setting went with a transaction()', async () => {
  const client = await clientOf(connect().pool);

  await transaction(async () => {
    await client.query("SET app.tenant = 'a'");
    expect((await seenBy(client)).tenant).toBe('a');
  });

  await expect(seenBy(client)).rejects.toThrow("stayed with that transaction's connection");
});

it('lets a client write after it has called, on a replica, a function that sets nothing', async () => {
  const client = await clientOf(connect().pool);

  await on('reading', () => client.query('SELECT tally(), dynamic()'));
  await client.query(WRITE);

  expect(await servers.primary.query('SELECT id FROM users')).toEqual([{ id: 1 }]);
});

describe("a replica's role that logs in as another user, or to another database", () => {
  const WHO = 'SELECT current_user AS user, current_database() AS database';
  function connectWithRoles() {
    const replica = (more: object) => ({
      host: '127.0.0.1',
      port: servers.a.port,
      database: 'postgres',
      username: 'app',
      replica: true,
      ...more,
    });
    const database = {
      writing: 'primary',
      audit: replica({ username: 'admin' }),
      warehouse: replica({ database: 'other' }),
    };
    return cluster.connect({}, { database }).pool;
  }

  it.each(['CALL rest()', 'SELECT pg_advisory_lock(1), pg_advisory_unlock(1)', 'LISTEN news'])(
    'is not served by the connection of a client that has sent %s',
    async (sql) => {
      const client = await clientOf(connectWithRoles());
      await client.query(sql);

      expect((await on('audit', () => client.query(WHO))).rows).toEqual([
        { user: 'admin', database: 'postgres' },
      ]);
      expect((await on('warehouse', () => client.query(WHO))).rows).toEqual([
        { user: 'app', database: 'other' },
      ]);
    },
  );

  it('raises for the other user once a client or a reading transaction has a setting', async () => {
    const pool = connectWithRoles();
    const client = await clientOf(pool);
    const check = async (sender: Pool | PoolClient) => {
      await expect(on('audit', () => sender.query(WHO))).rejects.toThrow(
        'needs another connection',
      );
      expect((await on('warehouse', () => sender.query(WHO))).rows[0].database).toBe('other');
    };

    await client.query("SET app.tenant = 'a'");
    await check(client);
    await on('reading', () =>
      transaction(() => pool.query('SELECT enter(true)').then(() => check(pool))),
    );
  });

  it.each(['tally()', 'dynamic()', 'enter(true)'])(
    'runs %s in a transaction that may write',
    async (call) => {
      const pool = connectWithRoles();

      const { rows } = await transaction(() => on('audit', () => pool.query(`${WHO}, ${call}`)));

      expect(rows[0].user).toBe('admin');
    },
  );
});

it.each([
  'CALL rest()',
  'DO $$ BEGIN UPDATE users SET id = 1; END $$',
  'LISTEN news',
  'SELECT pg_advisory_lock(1); SELECT pg_advisory_unlock(1)',
  "SET app.tenant = 'a'; RESET app.tenant",
  "SET SESSION work_mem = '5MB'; RESET ALL",
  'CREATE TEMP TABLE scratch (); DROP TABLE scratch',
])('lets a client join and leave a transaction() around %s', async (script) => {
  const client = await clientOf(connect().pool);
  const send = async () => {
    for (const sql of script.startsWith('DO') ? [script] : script.split('; '))
      await client.query(sql);
  };

  await send();
  await transaction(() => send().then(() => client.query(WRITE)));

  expect((await seenBy(client)).users).toBe(1);
});

it("raises for a client's setting that a DO block made, once a reload names another database", async () => {
  const { pool, handler } = connect();
  const client = await clientOf(pool);
  await client.query("DO $$ BEGIN EXECUTE 'SET app.tenant = a'; END $$");

  void handler.reload(cluster.configurations({ all: { database: 'other' } }));

  await expect(client.query('SELECT')).rejects.toThrow('needs another connection');
});

it('keeps a client on its writer under auto after a volatile function', async () => {
  const client = await clientOf(connect().pool);

  await on('auto', async () => {
    const { rows } = await client.query('SELECT draw()');
    await seenBy(client);
    expect((await client.query('SELECT lastval() AS draw')).rows).toEqual(rows);
  });
});

describe('a session advisory lock', () => {
  const LOCK = 'SELECT pg_try_advisory_lock(7) AS got';

  it('is refused, in every adapter, where it would be dropped at once', async () => {
    const { pool, handler, Record } = connect();
    const User = new EntitySchema({
      name: 'users',
      columns: { id: { type: 'int', primary: true } },
    });
    const source = await createDataSource(handler, {
      entities: [User],
      defaultClass: Record,
    }).initialize();
    const calls = [
      () => pool.query(LOCK),
      () => source.query(LOCK),
      () => source.manager.query(LOCK),
      () => source.getRepository(User).query(LOCK),
      () => source.createQueryBuilder().select('pg_advisory_lock(7)').fromDummy().getRawOne(),
      () => createPrismaClient(handler, Record, PrismaClient).$queryRawUnsafe(LOCK),
    ];

    for (const call of calls) await expect(call()).rejects.toThrow('pg_advisory_xact_lock');
    expect(await locksOn('primary')).toBe(0);
  });

  it('works in a text that also unlocks it, and lasts as long as a transaction()', async () => {
    const { pool } = connect();

    await pool.query('SELECT pg_advisory_lock(7); SELECT pg_advisory_unlock(7)');
    await transaction(async () => {
      await pool.query(LOCK);
      expect(await locksOn('primary')).toBe(1);
    });

    await until(async () => (await locksOn('primary')) === 0);
  });

  it('is taken on the writer under reading, as is that of a transaction', async () => {
    const { pool } = connect();
    const [one, other] = [await clientOf(pool), await clientOf(pool)];

    await on('reading', async () => {
      expect((await one.query(LOCK)).rows).toEqual([{ got: true }]);
      expect((await on('writing', () => other.query(LOCK))).rows).toEqual([{ got: false }]);
      const inTransaction = await transaction(async () => {
        await seenBy(pool);
        return await pool.query('SELECT pg_try_advisory_xact_lock(7) AS got');
      });
      expect(inTransaction.rows).toEqual([{ got: false }]);
      expect((await one.query('SELECT pg_advisory_unlock(7) AS had')).rows).toEqual([
        { had: true },
      ]);
    });
  });

  it("is refused, as is a transaction's, where a snapshot keeps that on its replica", async () => {
    const { pool } = connect();
    const locking = async () => {
      await seenBy(pool);
      await pool.query('SELECT pg_advisory_xact_lock(7)');
    };

    await expect(
      on('reading', () => transaction(locking, { isolation: 'repeatable read' })),
    ).rejects.toThrow('excludes nobody');
  });

  it('is refused under a custom role that has only a replica', async () => {
    const client = await clientOf(connect().pool);

    await expect(on('reports', () => client.query(LOCK))).rejects.toThrow('excludes nobody');
    expect(await locksOn('b')).toBe(0);
  });
});
