// Writes the fixtures of a release by running that release. See README.md.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { createRequire } from 'node:module';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import type * as Tasks from 'connects-to/tasks';
import { findPrograms, startServer, type Server } from '../cluster';
import { startTripwire, type Tripwire } from '../cluster/tripwire';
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
  type Library,
  type TaggedKey,
} from './app';
import type { Json } from './fixtures';
import { exchangeWithServe, type Request } from './serve';
import { readSurface } from './surface';

assert(process.argv[2], 'Name the folder in which the release is checked out and built.');
const release = resolve(process.argv[2]);
const load = createRequire(join(release, 'package.json'));
const manifest = load('./package.json') as { version: string; bin: { 'connects-to': string } };
const library: Library = {
  core: load('connects-to'),
  http: load('connects-to/http'),
  pg: load('connects-to/pg'),
  prisma: load('connects-to/prisma'),
  typeorm: load('connects-to/typeorm'),
  orm: load('typeorm'),
};
const tasks = load('connects-to/tasks') as typeof Tasks;
const { core } = library;

const KEYS: TaggedKey[] = [
  ['number', '42'],
  ['number', '-7'],
  ['bigint', '9007199254740993'],
  ['string', 'acme'],
  ['string', 'ACME'],
  ['string', '042'],
  ['string', 'Zürich'],
  ['string', "o'brien & 🐘"],
  ['string', '0190A1B2-C3D4-7E5F-8A6B-7C8D9E0F1A2B'],
  ['date', '2025-01-01T00:00:00.000Z'],
];

const REQUESTS: Request[] = [
  { method: 'GET', path: '/v1/health' },
  { method: 'GET', path: '/v1/health', headers: { authorization: 'Bearer wrong' } },
  { method: 'GET', path: '/v1/keys/Z%C3%BCrich' },
  { method: 'GET', path: '/v1/keys/nobody' },
  { method: 'PUT', path: '/v1/keys/put', body: { shard: 'two' } },
  { method: 'PUT', path: '/v1/keys/put', body: { shard: 'one' } },
  { method: 'GET', path: '/v1/keys?shard=two&after=042&limit=2' },
  { method: 'GET', path: '/v1/keys?limit=none' },
  { method: 'POST', path: '/v1/lookup', body: { keys: ['acme', 'nobody', 42] } },
  {
    method: 'POST',
    path: '/v1/place',
    body: { keys: [{ key: 'placed' }, { key: 'lost', shard: 'nowhere' }], declared: SHARDS },
  },
  { method: 'GET', path: '/v1/shards' },
  { method: 'POST', path: '/v1/shards/lookup', body: { names: ['annex'] } },
  { method: 'GET', path: '/v1/moves?within=60' },
  { method: 'POST', path: '/v1/install', body: { declared: SHARDS } },
  { method: 'GET', path: '/v1/auth', headers: { 'x-tenant': 'acme' } },
  { method: 'GET', path: '/v1/auth', headers: { 'x-tenant': 'nobody' } },
  { method: 'DELETE', path: '/v1/keys/acme' },
  { method: 'GET', path: '/v0' },
];

/** A token matters for the longest `max_lag`. The tests read it an hour after it was made. */
const DAY = 86_400;
const COMMIT = 'COMMIT\0';

const scratch = mkdtempSync(join(tmpdir(), 'released-'));
let primary: Server;

function save(file: string, text: string): void {
  writeFiles(join(__dirname, 'fixtures', manifest.version), { [file]: text });
}

function saveJson<File extends keyof Json>(file: File, value: Json[File]): void {
  save(file, `${JSON.stringify(value)}\n`);
}

/** Saves a whole database as SQL that needs no psql. */
function saveDatabase(file: string, database: string): void {
  const flags = ['--inserts', '--no-owner', `--dbname=${primary.url(database)}`];
  const sql = execFileSync(join(findPrograms() ?? '', 'pg_dump'), flags, { encoding: 'utf8' });
  save(
    file,
    sql
      .replace(/^(--|\\).*\n/gm, '')
      .replace(/\n{2,}/g, '\n\n')
      .trim() + '\n',
  );
}

async function withApp<T>(options: Partial<AppOptions>, fn: (app: App) => Promise<T>): Promise<T> {
  const app = openApp(library, { primary, ...options });
  return await fn(app).finally(() => app.handler.close());
}

async function withNotes(): Promise<void> {
  await emptyDatabases(primary);
  for (const shard of SHARDS) await primary.query(NOTES, undefined, shard);
}

function captureHashes(): void {
  const letters = 'abcdefghijklmnopqrstuvwxyz'.split('');
  // The last two sort one way by UTF-8, and the other way by UTF-16.
  const odd = ['b', 'Z', 'a', 'é', '😀', 'ｚ'];
  const strategies: Json['hashes.json']['strategies'] = [
    { byHash: { shards: letters } },
    { byHash: { shards: odd, buckets: 1000, version: 1 } },
    { byRing: { shards: letters } },
    { byRing: { shards: odd, version: 1 } },
    { byRing: { shards: { a: 1, b: 0.3, c: 2.5 } } },
  ];
  const keys: TaggedKey[] = [
    ...KEYS,
    ['number', '0'],
    ['number', '9007199254740991'],
    ['bigint', '42'],
    ['bigint', '-170141183460469231731687303715884105728'],
    ['string', '42'],
    ['string', ' 42'],
    ['string', 'Zu\u0308rich'],
    ['string', '0190a1b2-c3d4-7e5f-8a6b-7c8d9e0f1a2b'],
    ['string', '0190A1B2C3D47E5F8A6B7C8D9E0F1A2B'],
    ['string', '2025-01-01'],
    ['string', '2025-01-01T00:00:00.000Z'],
    ['date', '1969-12-31T23:59:59.999Z'],
    ['date', '+010000-01-01T00:00:00.000Z'],
    ...Array.from({ length: 40 }, (_, at): TaggedKey => ['number', String(1000 + at)]),
  ];
  const functions = strategies.map((one) =>
    'byHash' in one ? core.byHash(one.byHash) : core.byRing(one.byRing),
  );
  saveJson('hashes.json', {
    strategies,
    keys: keys.map((key) => [...key, ...functions.map((shardOf) => shardOf(keyOf(key)))]),
  });
}

async function captureDirectory(): Promise<void> {
  await withNotes();
  await withApp({}, async ({ handler, Tenant, regionClass }) => {
    const directory = handler.directory(Tenant);
    await directory.install();
    await directory.updateShard('two', { weight: 2 });
    const keys = [];
    for (const key of KEYS) keys.push({ key, shard: await directory.place(keyOf(key)) });
    await directory.addShard('annex', { template: 'two', database: 'two', schema: 'annex' });
    keys.push({
      key: ['string', 'lodger'] as const,
      shard: await directory.place('lodger', { shard: 'annex' }),
    });
    for (const name of ['one', 'annex']) await directory.updateShard(name, { open: false });
    await handler.directory(regionClass()).place('europe', { shard: 'one' });
    saveJson('directory.json', {
      keys,
      list: await directory.list(),
      shards: await directory.shards(),
    });
  });
  saveDatabase('directory.sql', 'directory');

  const bin = join(release, manifest.bin['connects-to']);
  const served = { bin, folder: scratch, server: primary };
  saveJson('serve.json', await exchangeWithServe(served, REQUESTS));
}

/** The key 1 has moved, 2 is behind a closed fence, 3 behind an open one, and 4 stays. */
async function captureMoves(): Promise<void> {
  await withNotes();
  await withApp({}, async ({ handler, Tenant }) => {
    await handler.directory(Tenant).install();
    // A move waits out the directory's ttl, and the app's class names none.
    await primary.query('UPDATE connects_to.kinds SET ttl = 0.1', undefined, 'directory');
    for (const key of [1, 2, 3, 4]) {
      await handler.directory(Tenant).place(key, { shard: 'one' });
      const rows = `INSERT INTO notes (id, tenant) VALUES (${key}1, ${key}), (${key}2, ${key})`;
      await primary.query(rows, undefined, 'one');
    }
    const cut = new Error('cut off');
    const moveUntil = (key: number, last: string, options: Tasks.MoveTenantOptions) =>
      assert.rejects(
        tasks.moveTenant(handler, Tenant, key, {
          ...options,
          onStep({ step }) {
            if (step === last) throw cut;
          },
        }),
        cut,
      );
    await tasks.moveTenant(handler, Tenant, 1, { to: 'two', offline: true });
    await moveUntil(2, 'switch', { to: 'two', offline: true });
    await moveUntil(3, 'copy', { to: 'two' });
  });
  for (const database of DATABASES) saveDatabase(`moves/${database}.sql`, database);
}

/** Cuts a client off from a server for good, just before the server would get this text. */
function cutAt(wire: Tripwire, text: string): void {
  void wire.catch('before', text).then((held) => {
    wire.refuses = true;
    held.cut();
  });
}

/** The row 1 is decided and the row 2 is not. The part of each on `two` stays prepared. */
async function captureDecisions(): Promise<void> {
  await withNotes();
  for (const [id, shard, text] of [
    [1, 'two', 'COMMIT PREPARED'],
    [2, 'one', COMMIT],
  ] as const) {
    const wire = await startTripwire(primary);
    await withApp({ more: { [shard]: { port: wire.port } } }, async ({ pool }) => {
      const addBoth = async () => {
        for (const name of SHARDS) {
          const sql = `INSERT INTO notes (id, tenant) VALUES (${id}, 1)`;
          await core.connectedTo({ shard: name }, () => pool.query(sql));
        }
        cutAt(wire, text);
      };
      await assert.rejects(core.transaction(addBoth, { twoPhase: true }));
    });
    await wire.close();
  }
  const parts = await primary.query<{ gid: string }>(
    'SELECT gid FROM pg_prepared_xacts ORDER BY prepared',
  );
  const [decided, undecided] = parts.map(({ gid }) => gid);
  assert(decided && undecided);
  const sites: Record<string, string> = {};
  for (const shard of SHARDS) sites[shard] = (await idsOf(primary, shard)).site;
  saveJson('decisions.json', { sites, decided, undecided });
  saveDatabase('decisions.sql', 'one');
  for (const { gid } of parts) await primary.query(`ROLLBACK PREPARED '${gid}'`, undefined, 'two');
}

async function captureDumps(): Promise<void> {
  await emptyDatabases(primary);
  await primary.query('CREATE SCHEMA east; CREATE SCHEMA west', undefined, 'two');
  writeFiles(scratch);
  for (const task of [tasks.migrate, tasks.dumpSchema]) {
    const report = await task(dumpConfigurations(library, primary), { root: scratch });
    assert(report.ok, JSON.stringify(report));
  }
  for (const file of DUMPS) save(`dumps/${file}`, readFileSync(join(scratch, 'db', file), 'utf8'));
}

async function captureCursors(): Promise<void> {
  await withNotes();
  for (const [at, shard] of SHARDS.entries()) await primary.query(PAGED_NOTES, [at], shard);
  await withApp({}, async (app) => {
    await app.handler.directory(app.Tenant).install();
    const cursors: Json['cursors.json'] = {};
    for (const [name, page] of Object.entries(await pagersOf(library, app))) {
      const pages = (cursors[name] = [await page()]);
      for (let after; (after = pages.at(-1)?.next);) pages.push(await page(after));
    }
    saveJson('cursors.json', cursors);
  });
}

async function captureSessions(): Promise<void> {
  await withNotes();
  await withApp({}, ({ handler, Tenant }) =>
    handler.directory(Tenant).place(42n, { shard: 'one' }),
  );
  const replica = await primary.startReplica();
  const secret = 'a-secret-for-fixtures';
  let id = 0;

  /** `write` leaves the writer in reach, out of reach, or lost with the outcome unknown. */
  async function capture<T>(
    writer: 'up' | 'down' | 'lost',
    fn: (write: () => Promise<void>, app: App) => Promise<T>,
  ): Promise<T> {
    const wire = await startTripwire(primary);
    const more = { one: { port: wire.port }, one_replica: { maxLag: DAY } };
    return await withApp({ replica, more }, (app) =>
      core.withSession(() =>
        fn(async () => {
          if (writer === 'lost') cutAt(wire, 'INSERT');
          const sql = `INSERT INTO notes (id, tenant) VALUES (${++id}, 42)`;
          const written = core.connectedTo({ shard: 'one' }, () => app.pool.query(sql));
          await (writer === 'lost' ? assert.rejects(written) : written);
          if (writer !== 'down') return;
          await wire.close();
          await until(() => !app.handler.isConnected(app.Tenant, { shard: 'one' }));
        }, app),
      ),
    ).finally(() => wire.close());
  }

  const token = async (write: () => Promise<void>) => String(await write().then(core.writeToken));
  const { headers } = await capture('down', (write, { handler }) =>
    requestOnce(library.http.databaseSelector(handler, { secret }), { method: 'POST' }, write),
  );
  const context = (options: (app: App) => Parameters<typeof core.connectedTo>[0]) =>
    capture('down', async (write, app) => {
      await write();
      return await core.connectedTo(options(app), core.captureContext);
    });
  saveJson('sessions.json', {
    madeAt: new Date().toISOString(),
    tokens: {
      position: await capture('up', token),
      askOnce: await capture('down', token),
      askAlways: await capture('lost', token),
    },
    secret,
    cookie: String(headers.get('set-cookie')?.split(';')[0]),
    header: String(headers.get('connects-to-token')),
    contexts: {
      byKey: await context(() => ({ key: 42n, lock: true })),
      byClass: await context(({ Tenant }) => ({ shard: 'one', for: Tenant, lock: true })),
    },
  });
}

async function main(): Promise<void> {
  // Under another extension, so that Prettier leaves the report as it is.
  save('connects-to.api.txt', readFileSync(join(release, 'docs/api/connects-to.api.md'), 'utf8'));
  saveJson('surface.json', await readSurface({ built: release, project: release }));
  captureHashes();
  primary = await startServer({ settings: SERVER_SETTINGS });
  try {
    await captureDirectory();
    await captureMoves();
    await captureDecisions();
    await captureDumps();
    await captureCursors();
    await captureSessions();
  } finally {
    await primary.destroy();
    rmSync(scratch, { recursive: true });
  }
}

void main();
