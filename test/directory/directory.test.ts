import { beforeEach, describe, expect, it } from '@jest/globals';
import {
  byDirectory,
  ConfigurationError,
  connectedTo,
  ConnectionHandler,
  ConnectionNotDefinedError,
  ConnectsTo,
  DatabaseUnavailableError,
  ReadOnlyError,
  WrongShardError,
} from 'connects-to';
import { createPool } from 'connects-to/pg';
import { startProxy } from '../cluster';
import { until } from '../support/until';
import { useTenantApp } from './app';

const { app, newProcess, configurations, closing } = useTenantApp();

const keys = (count: number) => Array.from({ length: count }, (_, at) => `key${at}`);
const counts = async () =>
  Object.fromEntries(
    (
      await app.query('primary', 'SELECT shard, count(*)::int FROM connects_to.keys GROUP BY 1')
    ).map(({ shard, count }) => [shard, count]),
  );
const moveByHand = (key: string, shard: string) =>
  app.query('primary', 'UPDATE connects_to.keys SET shard = $2 WHERE key = $1', [key, shard]);
const silenceChanges = () =>
  app.query('primary', 'ALTER TABLE connects_to.keys DISABLE TRIGGER announce');
const LISTENERS =
  "FROM pg_stat_activity WHERE datname = current_database() AND query LIKE 'LISTEN%'";

beforeEach(async () => {
  for (const shard of ['shard_1', 'shard_2'])
    await app.query(shard, 'CREATE TABLE orders (id int)');
});

describe('placing', () => {
  it('routes a key to its shard in every process, at once', async () => {
    const [here, there] = [newProcess(), newProcess()];
    await there.directory.install();
    await expect(there.directory.locate('acme')).rejects.toThrow(ConnectionNotDefinedError);

    expect(await here.directory.place('acme', { shard: 'two' })).toBe('two');
    await connectedTo({ key: 'acme', lock: true }, () =>
      there.pool.query('INSERT INTO orders VALUES (1)'),
    );

    expect([await app.ids('shard_1', 'orders'), await app.ids('shard_2', 'orders')]).toEqual([
      [],
      [1],
    ]);
  });

  it('agrees on one key among fifty callers, and spreads keys that come at once', async () => {
    const processes = Array.from({ length: 5 }, () => newProcess());
    const place = (key: string, at: number) => processes[at % 5]!.directory.place(key);

    const answers = await Promise.all(keys(50).map((_, at) => place('acme', at)));
    await Promise.all(keys(199).map(place));

    expect(new Set(answers).size).toBe(1);
    expect(await counts()).toEqual({ one: 100, two: 100 });
  });

  it('follows weights, and gives a closed shard no key', async () => {
    const { directory } = newProcess();
    await directory.updateShard('two', { weight: 3 });
    await Promise.all(keys(40).map((key) => directory.place(key)));
    await directory.updateShard('two', { open: false });

    expect(await directory.place('late')).toBe('one');
    await expect(directory.place('later', { shard: 'two' })).rejects.toThrow('closed to new keys');
    expect(await directory.shards()).toEqual([
      { name: 'one', open: true, weight: 1, keys: 11 },
      { name: 'two', open: false, weight: 3, keys: 30 },
    ]);
    await directory.updateShard('one', { open: false });
    await expect(directory.place('later')).rejects.toThrow('No shard is open');
    expect(await directory.place('late')).toBe('one');
  });

  it("uses the user's policy, whose failure for one key spares the others", async () => {
    const { directory } = newProcess({ policy: async (key) => (key === 'bad' ? 'three' : 'two') });

    const [good, bad] = await Promise.allSettled([directory.place('good'), directory.place('bad')]);

    expect(good).toMatchObject({ value: 'two' });
    expect(bad).toMatchObject({ reason: { message: expect.stringContaining('no shard "three"') } });
    expect(await counts()).toEqual({ two: 1 });
  });

  it('never moves a key, and takes its spellings as one', async () => {
    const { directory } = newProcess();
    await directory.place(42, { shard: 'two' });

    expect([await directory.place('42'), await directory.locate(42n)]).toEqual(['two', 'two']);
    await expect(directory.place(42, { shard: 'one' })).rejects.toThrow(WrongShardError);
  });

  it('keeps kinds apart', async () => {
    const [users, teams] = [newProcess({ kind: 'users' }), newProcess({ kind: 'teams' })];
    await users.directory.place('x', { shard: 'one' });
    await teams.directory.place('x', { shard: 'two' });

    expect([await users.directory.locate('x'), await teams.directory.locate('x')]).toEqual([
      'one',
      'two',
    ]);
  });

  it('keeps any text as text, and refuses what it could not store', async () => {
    const { directory } = newProcess();
    const odd = [`a'); DROP TABLE x; --`, '{"a",b}\\', 'NULL', 'é\n', '\uFFFD'];
    for (const key of odd) await directory.place(key, { shard: 'two' });

    const found = await Promise.allSettled(
      [...odd, 'a\0', '\uD800'].map((key) => directory.locate(key)),
    );

    expect(found.map(({ status }) => status === 'fulfilled')).toEqual([
      ...odd.map(() => true),
      false,
      false,
    ]);
    for (const key of ['a\0', '\uD800', 'é'.repeat(513)])
      await expect(directory.place(key)).rejects.toThrow(ConfigurationError);
  });

  it('is refused where writes are prevented', async () => {
    const { directory } = newProcess();

    await expect(connectedTo({ role: 'reading' }, () => directory.place('a'))).rejects.toThrow(
      ReadOnlyError,
    );
  });

  it('lists in pages, and forgets a key', async () => {
    const { directory } = newProcess();
    for (const key of ['c', 'a', 'b']) await directory.place(key, { shard: 'one' });
    await directory.locate('c');

    expect([await directory.remove('c'), await directory.remove('c')]).toEqual([true, false]);

    await expect(directory.locate('c')).rejects.toThrow(ConnectionNotDefinedError);
    expect(await directory.list({ after: 'a', limit: 5 })).toEqual([{ key: 'b', shard: 'one' }]);
    expect((await directory.shards())[0]?.keys).toBe(2);
  });
});

describe('looking up', () => {
  it('places nothing, and asks about a flood of unknown keys in a few statements', async () => {
    const { directory, pool } = newProcess();
    await directory.install();
    // A sequence counts the statements, since reading a view cannot write anything else.
    await app.query(
      'primary',
      `CREATE SEQUENCE asked; ALTER TABLE connects_to.kinds RENAME TO stored;
       CREATE VIEW connects_to.kinds AS SELECT * FROM connects_to.stored WHERE (SELECT nextval('public.asked')) > 0`,
    );
    await app.query('primary', "INSERT INTO connects_to.keys VALUES ('default', 'key0', 'one')");

    const results = await Promise.allSettled(
      keys(2000).map((key) => connectedTo({ key }, () => pool.query('SELECT 1'))),
    );

    const refused = results.filter(
      (one) => one.status === 'rejected' && one.reason instanceof ConnectionNotDefinedError,
    );
    const [asked] = await app.query('primary', 'SELECT last_value::int FROM asked');
    expect(refused).toHaveLength(1999);
    expect(asked?.last_value).toBeLessThan(10);
    expect(await counts()).toEqual({ one: 1 });
  });

  it('hears of a change', async () => {
    const { directory } = newProcess({ ttl: 3600 });
    await directory.place('acme', { shard: 'one' });
    await directory.locate('acme');

    await moveByHand('acme', 'two');

    expect(await until(async () => (await directory.locate('acme')) === 'two')).toBe(true);
  });

  it('trusts an entry until the listener reconnects', async () => {
    const { directory } = newProcess({ ttl: 3600 });
    await directory.place('acme', { shard: 'one' });
    await directory.locate('acme');
    await silenceChanges();
    await moveByHand('acme', 'two');
    expect(await directory.locate('acme')).toBe('one');

    await app.query('primary', `SELECT pg_terminate_backend(pid) ${LISTENERS}`);

    await until(async () => (await directory.locate('acme')) === 'two');
  });

  it("trusts an entry no longer than the directory's own time", async () => {
    const { directory } = newProcess();
    await newProcess({ ttl: 0.1 }).directory.place('acme', { shard: 'one' });
    await directory.locate('acme');
    await silenceChanges();
    await moveByHand('acme', 'two');

    expect(await until(async () => (await directory.locate('acme')) === 'two')).toBe(true);
  });

  it('keeps only cacheSize keys', async () => {
    const { directory } = newProcess({ ttl: 3600, cacheSize: 10 });
    await Promise.all(keys(30).map((key) => directory.place(key, { shard: 'one' })));
    await Promise.all(keys(30).map((key) => directory.locate(key)));
    await silenceChanges();
    await app.query('primary', "UPDATE connects_to.keys SET shard = 'two'");

    expect([await directory.locate('key29'), await directory.locate('key0')]).toEqual([
      'one',
      'two',
    ]);
  });

  it.each(['down', 'frozen'])('serves known tenants while the directory is %s', async (fault) => {
    const proxy = await startProxy(app.settings('primary'));
    const { directory, pool } = newProcess(
      { ttl: 0 },
      { primary: { ...app.settings('primary'), port: proxy.port } },
    );
    await directory.place('acme', { shard: 'two' });
    await directory.locate('acme');

    if (fault === 'down') await proxy.close();
    else proxy.latencyMs = 20_000;
    const stranger = directory.locate('stranger').catch((error: unknown) => error);
    let [isOver, count] = [false, 0];
    void stranger.then(() => (isOver = true));
    const began = performance.now();
    await until(async () => {
      await connectedTo({ key: 'acme' }, () =>
        pool.query('INSERT INTO orders VALUES ($1)', [count++]),
      );
      return isOver && performance.now() - began > 200;
    });

    expect(await app.ids('shard_2', 'orders')).toHaveLength(count);
    expect(await stranger).toBeInstanceOf(DatabaseUnavailableError);
    await proxy.close();
  });

  it('keeps the order of statements that wait for it', async () => {
    const { directory, pool } = newProcess();
    await directory.place('acme', { shard: 'one' });

    await connectedTo({ key: 'acme' }, async () => {
      const client = await pool.connect();
      await Promise.all(
        ['BEGIN', 'INSERT INTO orders VALUES (1)', 'ROLLBACK'].map((sql) => client.query(sql)),
      );
      client.release();
    });

    expect(await app.ids('shard_1', 'orders')).toEqual([]);
  });

  it('gives each handler of one class its own directory', async () => {
    const { Tenant, directory, pool } = newProcess();
    const other = closing(
      new ConnectionHandler(configurations({ primary: app.settings('shard_1') })),
    );
    await directory.place('acme', { shard: 'one' });
    await other.directory(Tenant).place('acme', { shard: 'two' });

    await connectedTo({ key: 'acme' }, async () => {
      await pool.query('INSERT INTO orders VALUES (1)');
      await createPool(other, Tenant).query('INSERT INTO orders VALUES (2)');
    });

    await app.query('shard_1', 'DROP SCHEMA connects_to CASCADE');
    expect([await app.ids('shard_1', 'orders'), await app.ids('shard_2', 'orders')]).toEqual([
      [1],
      [2],
    ]);
  });

  it('leaves no connection after the handler closes', async () => {
    const { handler, directory } = newProcess();
    await directory.place('acme');
    await directory.locate('acme');
    expect(await app.query('primary', `SELECT ${LISTENERS}`)).toHaveLength(1);

    await handler.close();

    await until(async () => (await app.query('primary', `SELECT ${LISTENERS}`)).length === 0);
  });
});

describe('its tables', () => {
  it('are asked for by name when missing, and refused when newer', async () => {
    await expect(newProcess().directory.locate('a')).rejects.toThrow('install()');
    await Promise.all([1, 2, 3].map(() => newProcess().directory.install()));
    await app.query('primary', 'UPDATE connects_to.versions SET version = 99');

    await expect(newProcess().directory.locate('a')).rejects.toThrow('Upgrade connects-to');
    await expect(newProcess().directory.place('a')).rejects.toThrow('Upgrade connects-to');
  });

  it('take only the names of entries as a template', async () => {
    const { directory, pool } = newProcess();
    const url = 'postgres://user:hunter2@127.0.0.1/app';
    for (const template of [url, { writing: url }, { writing: { password: 'hunter2' } }]) {
      const error = await directory
        .addShard('three', { template } as never)
        .catch((one: Error) => one);
      expect(error).toBeInstanceOf(ConfigurationError);
      expect(String(error)).not.toContain('hunter2');
    }

    await directory.addShard('three', {
      template: 'primary',
      database: app.settings('shard_1').database,
    });
    await directory.place('acme', { shard: 'three' });
    await connectedTo({ key: 'acme' }, () => pool.query('INSERT INTO orders VALUES (3)'));

    expect(await app.ids('shard_1', 'orders')).toEqual([3]);
    await expect(directory.removeShard('three')).rejects.toThrow('still holds 1');
    await directory.remove('acme');
    await directory.removeShard('three');
    await expect(connectedTo({ shard: 'three' }, () => pool.query('SELECT 1'))).rejects.toThrow(
      ConnectionNotDefinedError,
    );
  });
});

it.each([
  {},
  { database: 'a', ttl: -1 },
  { database: 'a', kind: '' },
  { database: 'a', cachesize: 1 },
])('refuses the options %j', (options) => {
  expect(() => byDirectory(options)).toThrow(ConfigurationError);
});

describe('a ShardSource', () => {
  function sourced(settings: object = {}) {
    const asked: string[] = [];
    const shards = {
      find: async (name: string) => {
        asked.push(name);
        return name.startsWith('shard_')
          ? { writing: { ...app.settings(name), ...settings } }
          : undefined;
      },
      list: async () => ['shard_1', 'shard_2'],
    };
    const Tenant = ConnectsTo({ shards })(class Tenant {});
    const handler = closing(new ConnectionHandler(configurations()));
    return { asked, Tenant, handler, pool: createPool(handler, Tenant) };
  }

  it('supplies a shard once for many callers, and lists them all', async () => {
    const { asked, Tenant, handler, pool } = sourced();

    await Promise.all(
      [1, 2, 3].map((id) =>
        connectedTo({ shard: 'shard_2' }, () => pool.query('INSERT INTO orders VALUES ($1)', [id])),
      ),
    );

    expect([asked, await app.ids('shard_2', 'orders')]).toEqual([['shard_2'], [1, 2, 3]]);
    expect(
      await handler.connectedToAllShards(
        Tenant,
        async () => (await pool.query('TABLE orders')).rowCount,
      ),
    ).toEqual([
      { shard: 'shard_1', value: 0 },
      { shard: 'shard_2', value: 3 },
    ]);
    await expect(connectedTo({ shard: 'other' }, () => pool.query('SELECT 1'))).rejects.toThrow(
      ConnectionNotDefinedError,
    );
  });

  it('loses the pool of an idle shard, and with max_idle: 0 keeps no connection', async () => {
    const { Tenant, handler, pool } = sourced({ max_idle: 0 });
    const insert = () =>
      connectedTo({ shard: 'shard_1' }, () => pool.query('INSERT INTO orders VALUES (1)'));

    await Promise.all(Array.from({ length: 30 }, insert));
    await until(() => !handler.isConnected(Tenant, { shard: 'shard_1' }));
    await until(() => handler.connectionPoolList().length === 0);
    await insert();

    expect(await app.ids('shard_1', 'orders')).toHaveLength(31);
  });
});
