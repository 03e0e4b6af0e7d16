import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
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
import * as core from 'connects-to';
import * as http from 'connects-to/http';
import * as pg from 'connects-to/pg';
import * as prisma from 'connects-to/prisma';
import * as tasks from 'connects-to/tasks';
import * as typeorm from 'connects-to/typeorm';
import * as orm from 'typeorm';
import { startServer, type Server } from '../cluster';
import { PrismaClient } from '../prisma/generated/keyed/client';
import { until } from '../support/until';
import {
  DATABASES,
  dumpConfigurations,
  DUMPS,
  emptyDatabases,
  idsOf,
  keyOf,
  NOTES,
  openApp,
  PAGED_NOTES,
  pagersOf,
  requestOnce,
  SERVER_SETTINGS,
  SHARDS,
  writeFiles,
  type App,
  type AppOptions,
} from './app';
import { readJson, readText, RELEASES } from './fixtures';

const { connectedTo } = core;
const library = { core, http, pg, prisma, typeorm, orm };
const cleanups: (() => unknown)[] = [];
let primary: Server;

const on = (database: string, sql: string, values?: unknown[]) =>
  primary.query(sql, values, database);
const ids = async (shard: string) =>
  (await on(shard, 'SELECT id FROM notes ORDER BY id')).map(({ id }) => id);
const addNote = ({ pool }: App, tenant: number, id: number) =>
  connectedTo({ key: tenant }, () =>
    pool.query('INSERT INTO notes (id, tenant) VALUES ($1, $2)', [id, tenant]),
  );

function open(options: Partial<AppOptions> = {}): App {
  const app = openApp(library, { primary, ...options });
  cleanups.push(() => app.handler.close());
  return app;
}

beforeAll(async () => {
  primary = await startServer({ settings: SERVER_SETTINGS });
});
afterEach(async () => {
  for (const cleanup of cleanups.splice(0).reverse()) await cleanup();
});
afterAll(() => primary.destroy());

describe.each(RELEASES)('what %s stored', (release) => {
  describe('its hashes', () => {
    const { strategies, keys } = readJson(release, 'hashes.json');

    it('put every kind of key on the same shard', () => {
      const functions = strategies.map((one) =>
        'byHash' in one ? core.byHash(one.byHash) : core.byRing(one.byRing),
      );

      const today = keys.map(([kind, text]) => [
        kind,
        text,
        ...functions.map((shardOf) => shardOf(keyOf([kind, text]))),
      ]);

      expect(today).toEqual(keys);
    });
  });

  describe('its directory', () => {
    const stored = readJson(release, 'directory.json');

    beforeEach(async () => {
      await emptyDatabases(primary);
      await on('two', 'CREATE SCHEMA annex');
      await on('directory', readText(release, 'directory.sql'));
    });

    it('routes every key, of each kind and on a shard from a template, with no install()', async () => {
      const { handler, pool, regionClass } = open();
      const where = "SELECT current_database() || '.' || current_schema() AS place";
      const places: Record<string, string> = {
        one: 'one.public',
        two: 'two.public',
        annex: 'two.annex',
      };

      const found = [];
      for (const { key } of stored.keys)
        found.push((await connectedTo({ key: keyOf(key) }, () => pool.query(where))).rows[0].place);

      expect(found).toEqual(stored.keys.map(({ shard }) => places[shard]));
      expect(await handler.shardFor(regionClass(), 'europe')).toBe('one');
    });

    it('loses nothing in install()', async () => {
      const { handler, Tenant } = open();
      const directory = handler.directory(Tenant);

      await directory.install();

      expect(await directory.list()).toMatchObject(stored.list);
      expect(await directory.shards()).toMatchObject(stored.shards);
    });

    it('can be changed, keeps its counts, and tells another process', async () => {
      const [app, other] = [open(), open()];
      const directory = app.handler.directory(app.Tenant);
      const counts = async () => (await directory.shards()).map(({ name, keys }) => [name, keys]);
      // Only a notification can renew an entry that is trusted for longer than a test may wait.
      await on('directory', 'UPDATE connects_to.kinds SET ttl = 3600');
      expect(await other.handler.shardFor(other.Tenant, 'lodger')).toBe('annex');

      const whileClosed = await directory.place('new');
      await directory.updateShard('one', { open: true });
      await directory.remove('lodger');
      await directory.place('lodger', { shard: 'one' });

      expect(whileClosed).toBe('two');
      expect(await counts()).toEqual(
        stored.shards.map(({ name, keys }) => [name, keys + (name === 'annex' ? -1 : 1)]),
      );
      await until(async () => (await other.handler.shardFor(other.Tenant, 'lodger')) === 'one');
    });
  });

  // The key 1 has moved to `two`, 2 is behind a closed fence, 3 behind an open one, and 4 stays.
  describe('its fences and unfinished moves', () => {
    const writeOnOne = (tenant: number) =>
      on('one', 'INSERT INTO notes (id, tenant) VALUES ($1, $2)', [tenant * 10 + 3, tenant]).then(
        () => 'written',
        (error: { code: string }) => error.code,
      );

    beforeEach(async () => {
      await emptyDatabases(primary);
      for (const name of DATABASES) await on(name, readText(release, `moves/${name}.sql`));
    });

    it('refuse the writes that they refused, to the app and to any client', async () => {
      const app = open({ more: { one: { checkoutTimeout: 1 } } });
      await app.handler.directory(app.Tenant).install();
      const onOldShard = connectedTo({ shard: 'one' }, () =>
        app.pool.query('DELETE FROM notes WHERE tenant = 1'),
      );

      await expect(onOldShard).rejects.toThrow(core.TenantMovedError);
      await expect(addNote(app, 2, 24)).rejects.toThrow(core.TenantMovedError);
      await addNote(app, 1, 14);
      await addNote(app, 3, 34);

      expect(await Promise.all([1, 2, 3, 4].map(writeOnOne))).toEqual([
        '40001',
        '40001',
        'written',
        'written',
      ]);
      expect(await ids('one')).toEqual([11, 12, 21, 22, 31, 32, 33, 34, 41, 42, 43]);
      expect(await ids('two')).toEqual([11, 12, 14, 21, 22]);
    });

    it('count once across shards', async () => {
      const { handler, Tenant } = open();
      const { note } = prisma.acrossShards(
        prisma.createPrismaClient(handler, Tenant, PrismaClient),
      );

      expect(await note.count()).toBe(8);
    });

    it('finish, and are cleaned up', async () => {
      const app = open();
      const { handler, Tenant } = app;

      const offline = await tasks.moveTenant(handler, Tenant, 2, { to: 'two', offline: true });
      const live = await tasks.moveTenant(handler, Tenant, 3, { to: 'two' });
      const refusals = await Promise.all([2, 3].map(writeOnOne));
      for (const tenant of [2, 3]) await addNote(app, tenant, tenant * 10 + 4);
      await tasks.cleanUpMoves(handler, Tenant);

      expect([offline.outcome, live.outcome]).toEqual(['moved', 'moved']);
      expect(refusals).toEqual(['40001', '40001']);
      expect(await ids('one')).toEqual([41, 42]);
      expect(await ids('two')).toEqual([11, 12, 21, 22, 24, 31, 32, 34]);
      expect(await on('one', 'SELECT tgname FROM pg_trigger WHERE NOT tgisinternal')).toEqual([]);
    });

    it('can be aborted', async () => {
      const app = open();

      for (const key of [2, 3])
        await tasks.moveTenant(app.handler, app.Tenant, key, { abort: true });
      await addNote(app, 2, 24);

      expect(await ids('one')).toEqual([11, 12, 21, 22, 24, 31, 32, 41, 42]);
      expect(await ids('two')).toEqual([11, 12]);
    });
  });

  describe('its decision log', () => {
    it('commits the part that was decided, and rolls back the other', async () => {
      const { sites, ...parts } = readJson(release, 'decisions.json');
      await emptyDatabases(primary);
      // A site holds its server's system identifier, which no other server can have.
      const renames: [string, string][] = [];
      for (const [name, site] of Object.entries(sites))
        renames.push([site, (await idsOf(primary, name)).site]);
      const here = (text: string) =>
        renames.reduce((result, [from, to]) => result.replaceAll(from, to), text);
      const [decided, undecided] = [here(parts.decided), here(parts.undecided)];
      await on('one', here(readText(release, 'decisions.sql')));
      await on('two', NOTES);
      for (const [at, name] of [decided, undecided].entries())
        await on(
          'two',
          `BEGIN; INSERT INTO notes VALUES (${at + 1}, 1); PREPARE TRANSACTION '${name}'`,
        );
      const { handler, pool } = open();

      const report = await tasks.recoverTransactions(handler);
      const addBoth = async () => {
        for (const shard of SHARDS)
          await connectedTo({ shard }, () => pool.query('INSERT INTO notes VALUES (3, 1)'));
      };
      await core.transaction(addBoth, { twoPhase: true });

      expect(report.ok).toBe(true);
      expect(report.databases.find(({ name }) => name === 'two')).toMatchObject({
        committed: [decided],
        rolledBack: [undecided],
      });
      expect([await ids('one'), await ids('two')]).toEqual([
        [1, 3],
        [1, 3],
      ]);
      expect(await on('one', 'SELECT id FROM connects_to.decisions')).toEqual([]);
    });
  });

  describe('its schema dumps', () => {
    it('load with the records of their migrations, also into a schema of another name', async () => {
      await emptyDatabases(primary);
      await on('two', 'CREATE SCHEMA east; CREATE SCHEMA west');
      const root = mkdtempSync(join(tmpdir(), 'released-'));
      cleanups.push(() => rmSync(root, { recursive: true }));
      writeFiles(root);
      for (const file of DUMPS)
        writeFiles(root, { [`db/${file}`]: readText(release, `dumps/${file}`) });
      const configurations = dumpConfigurations(library, primary);

      const loaded = await tasks.loadSchema(configurations, { root });
      const status = await tasks.migrationStatus(configurations, { root });

      expect(loaded.databases.filter(({ ok }) => !ok)).toEqual([]);
      expect(status.databases).toMatchObject(
        ['primary', 'east', 'west'].map((name) => ({ name, migrations: [{ state: 'applied' }] })),
      );
      expect(await on('one', 'INSERT INTO users DEFAULT VALUES; TABLE audit.moods')).toEqual([
        { mood: 'glad' },
      ]);
      for (const schema of ['east', 'west']) {
        const insert = `INSERT INTO ${schema}.orders (total) VALUES ($1) RETURNING id`;
        expect(await on('two', insert, [5])).toEqual([{ id: 1 }]);
        await expect(on('two', insert, [0])).rejects.toMatchObject({ code: '23514' });
      }
    });
  });

  describe('its cursors', () => {
    beforeAll(async () => {
      await emptyDatabases(primary);
      for (const [at, shard] of SHARDS.entries()) {
        await on(shard, NOTES);
        await on(shard, PAGED_NOTES, [at]);
      }
    });

    it.each(Object.entries(readJson(release, 'cursors.json')))(
      'go on to the next page: %s',
      async (name, pages) => {
        const app = open();
        await app.handler.directory(app.Tenant).install();
        const page = (await pagersOf(library, app))[name];

        const found = [];
        for (const { next } of pages.slice(0, -1)) found.push((await page?.(next))?.ids);

        expect(found).toEqual(pages.slice(1).map((one) => one.ids));
        expect(found.flat()).toHaveLength(9);
      },
    );
  });

  // The replica has the note 1, and is paused before the note 2.
  describe('its tokens, cookies and contexts', () => {
    const { madeAt, tokens, secret, cookie, header, contexts } = readJson(release, 'sessions.json');
    const [STALE, FRESH] = [[1], [1, 2]];
    let replica: Server;
    let app: App;

    const read = async () =>
      (await app.pool.query('SELECT id FROM notes ORDER BY id')).rows.map(({ id }) => id);
    const readAfter = (after?: string) =>
      connectedTo({ shard: 'one', role: 'reading', after }, read);

    /** The token as it would be for this cluster, since it names its own by system identifier. */
    async function positionToken(lsn: unknown): Promise<string> {
      const [row] = await on('one', "SELECT to_hex(($1::pg_lsn - '0/0')::bigint) AS hex", [lsn]);
      const system = (await idsOf(primary, 'one')).system.toString(16);
      return tokens.position.replace(/\.\w+-1-\w+$/, `.${system}-1-${String(row?.hex)}`);
    }

    beforeAll(async () => {
      await emptyDatabases(primary);
      await on('one', `${NOTES}; INSERT INTO notes VALUES (1, 42)`);
      const { handler, Tenant } = openApp(library, { primary });
      await handler.directory(Tenant).place(42, { shard: 'one' });
      await handler.close();
      replica = await primary.startReplica();
      await primary.caughtUp();
      await replica.pauseReplay();
      await on('one', 'INSERT INTO notes VALUES (2, 42)');
    });
    beforeEach(() => {
      // An hour on, a token still matters, and its delay, which would hide a fault, is over.
      const now = Date.now.bind(Date);
      const shift = Date.parse(madeAt) + 3_600_000 - now();
      const clock = jest.spyOn(Date, 'now').mockImplementation(() => now() + shift);
      cleanups.push(() => clock.mockRestore());
      app = open({ replica, more: { one_replica: { maxLag: 3600, probeTimeout: 60 } } });
    });
    afterAll(() => replica.destroy());

    it.each(['askOnce', 'askAlways'] as const)('a token %s passes the replica by', async (kind) => {
      expect(await readAfter(tokens[kind])).toEqual(FRESH);
      expect(await readAfter()).toEqual(STALE);
    });

    it('a token with a position passes the replica by only if it lacks that position', async () => {
      const [written] = await primary.query('SELECT pg_current_wal_lsn() AS lsn');
      const [replayed] = await replica.query('SELECT pg_last_wal_replay_lsn() AS lsn');

      expect(await readAfter(await positionToken(written?.lsn))).toEqual(FRESH);
      expect(await readAfter(await positionToken(replayed?.lsn))).toEqual(STALE);
    });

    it.each([
      ['cookie', { cookie }],
      ['header', { 'connects-to-token': header }],
    ])('a %s passes the replica by, under the secret that signed it', async (_, headers) => {
      const get = async (secrets: string[]) => {
        const selector = http.databaseSelector(app.handler, { secret: secrets });
        const work = () => connectedTo({ shard: 'one' }, read);
        return (await requestOnce(selector, { headers }, work)).body;
      };

      expect(await get(['a newer secret', secret])).toEqual(FRESH);
      expect(await get(['a newer secret'])).toEqual(STALE);
    });

    it.each(Object.entries(contexts))(
      'a context %s keeps its shard and its lock, and passes the replica by',
      async (_, context) => {
        const job = <T>(options: core.ConnectedToOptions, fn: () => T) =>
          connectedTo(context, () => connectedTo(options, fn));

        expect(await job({ role: 'reading' }, read)).toEqual(FRESH);
        await expect(job({ shard: 'two' }, read)).rejects.toThrow(core.ShardSwapProhibitedError);
      },
    );
  });
});
