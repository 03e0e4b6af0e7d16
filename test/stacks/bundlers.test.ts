import { execFile } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { afterEach, beforeAll, beforeEach, describe, expect, it, jest } from '@jest/globals';
import type * as Core from 'connects-to';
import express from 'express';
import { listen } from '../http/servers';
import { PrismaClient } from '../prisma/generated/global';
import { usePausedReplica } from '../support/paused-replica';
import { installApp, INSTALLING_MS } from './install';

/** What bundled/entries.js exports. */
interface Copy {
  core: typeof Core;
  http: typeof import('connects-to/http');
  pg: typeof import('connects-to/pg');
  prisma: typeof import('connects-to/prisma');
  testing: typeof import('connects-to/testing');
  typeorm: typeof import('connects-to/typeorm');
  driver: typeof import('pg');
  orm: typeof import('typeorm');
  declare(options: Core.ConnectsToOptions): object;
}

const db = usePausedReplica();
const handlers: Core.ConnectionHandler[] = [];
const SHARDS = { one: { writing: 'primary', reading: 'replica' }, two: { writing: 'two' } };
let app: string;

// Each bundle is minified, and has its own connects-to, pg and Prisma adapter. They share TypeORM.
beforeAll(async () => {
  app = await installApp('test/stacks/bundled');
  const flags = ['--bundle', '--minify', '--platform=node', '--external:typeorm'];
  const esbuild = join(app, 'node_modules/.bin/esbuild');
  await promisify(execFile)(esbuild, ['entries.js', ...flags, '--outfile=a.js'], { cwd: app });
  const code = readFileSync(join(app, 'a.js'), 'utf8');
  writeFileSync(join(app, 'b.js'), code);
  writeFileSync(join(app, 'other.js'), code.replace(/\d+\.\d+\.\d+ \([0-9a-f]{8}\)/, '99.0.0'));
  await db.primary.query('CREATE DATABASE two');
  await db.primary.query('CREATE TABLE users (id int PRIMARY KEY, name text)', undefined, 'two');
}, INSTALLING_MS);

// As in a new process.
beforeEach(async () => {
  jest.resetModules();
  Reflect.deleteProperty(globalThis, Symbol.for('connects-to'));
  await db.primary.query('DELETE FROM users', undefined, 'two');
});
afterEach(() => Promise.all(handlers.splice(0).map((handler) => handler.close())));

const load = (file: string) => require(join(app, file)) as Copy;
const ids = async (database?: string) =>
  (await db.primary.query('SELECT id FROM users ORDER BY id', undefined, database)).map(
    ({ id }) => id,
  );

function connect(copy: Copy) {
  const test = {
    primary: db.primary.url(),
    replica: { url: db.replica.url(), replica: true },
    two: db.primary.url('two'),
  };
  const handler = new copy.core.ConnectionHandler(
    new copy.core.DatabaseConfigurations({ test }, { env: 'test', vars: {} }),
  );
  handlers.push(handler);
  return { handler, Shop: copy.declare({ name: 'shop', shards: SHARDS, defaultShard: 'one' }) };
}

async function dataSourceOf(copy: Copy, { handler, Shop } = connect(copy)) {
  const User = new copy.orm.EntitySchema<{ id: number }>({
    name: 'User',
    tableName: 'users',
    columns: { id: { type: 'int', primary: true } },
  });
  const options = { entities: [User], defaultClass: Shop };
  return (await copy.typeorm.createDataSource(handler, options).initialize()).getRepository(User);
}

type Client = { add(id: number): Promise<unknown>; count(): Promise<number | null> };
type MakeClient = (copy: Copy, connected: ReturnType<typeof connect>) => Promise<Client>;

const CLIENTS: [string, MakeClient][] = [
  [
    'pg',
    async (copy, { handler, Shop }) => {
      const pool = copy.pg.createPool(handler, Shop);
      return {
        add: (id) => pool.query('INSERT INTO users VALUES ($1)', [id]),
        count: async () => (await pool.query('SELECT FROM users')).rowCount,
      };
    },
  ],
  [
    'Prisma',
    async (copy, { handler, Shop }) => {
      const { user } = copy.prisma.createPrismaClient(handler, Shop, PrismaClient);
      return { add: async (id) => await user.create({ data: { id } }), count: () => user.count() };
    },
  ],
  [
    'TypeORM',
    async (copy, connected) => {
      const users = await dataSourceOf(copy, connected);
      return { add: (id) => users.save({ id }), count: () => users.count() };
    },
  ],
];

describe.each(CLIENTS)("on another copy's %s client", (_, makeClient) => {
  describe.each([
    ['the client', (_copy: Copy) => []],
    ['the core', (copy: Copy) => [copy.core]],
    ['the middleware and the sandbox', (copy: Copy) => [copy.http, copy.testing]],
  ])('with %s loaded first', (_first, loadFirst) => {
    let own: Copy;
    let client: Client;
    let handler: Core.ConnectionHandler;

    beforeEach(async () => {
      own = load('a.js');
      loadFirst(own);
      const other = load('b.js');
      const connected = connect(other);
      ({ handler } = connected);
      client = await makeClient(other, connected);
    });

    it('holds blocks, classes, transactions and sessions', async () => {
      const { afterCommit, connectedTo, ReadOnlyError, transaction, withSession } = own.core;
      const Shop = own.declare({ name: 'shop', shards: SHARDS, defaultShard: 'one' });
      const read = () => connectedTo({ role: 'reading' }, () => client.count());
      const committed = jest.fn();

      await connectedTo({ shard: 'two', for: Shop }, () => client.add(1));
      await expect(connectedTo({ role: 'reading' }, () => client.add(2))).rejects.toThrow(
        ReadOnlyError,
      );
      const undone = transaction(async () => {
        await client.add(3);
        await afterCommit(committed);
        throw new Error('undo');
      });
      await expect(undone).rejects.toThrow('undo');
      const seen = await withSession(async () => {
        await transaction(() => client.add(4).then(() => afterCommit(committed)));
        return read();
      });

      expect([await ids(), await ids('two')]).toEqual([[4], [1]]);
      expect([seen, await read(), committed.mock.calls.length]).toEqual([1, 0, 1]);
    });

    it('holds the middleware and the sandbox', async () => {
      const { databaseSelector, fromHeader, shardSelector } = own.http;
      const url = await listen(
        express()
          .use(shardSelector(handler, { resolve: fromHeader('x-tenant') }))
          .use(databaseSelector(handler, { secret: 'secret' }))
          .use(async (_request, response) => void response.json(await client.add(1))),
      );
      const posted = await fetch(url, { method: 'POST', headers: { 'x-tenant': 'two' } });
      const sandbox = own.testing.beginSandbox(handler);
      await client.add(2);
      await sandbox.rollback();

      expect(posted.headers.has('connects-to-token')).toBe(true);
      expect([await ids(), await ids('two')]).toEqual([[], [1]]);
    });
  });
});

it("binds another copy's clients with using, and patches their one TypeORM once", async () => {
  const [a, b] = [load('a.js'), load('b.js')];
  const connected = connect(a);
  const prisma = a.prisma.createPrismaClient(connected.handler, connected.Shop, PrismaClient);
  const users = await dataSourceOf(a, connected);
  const patched = () => Reflect.get(a.orm.SelectQueryBuilder.prototype, 'getCount') as unknown;
  const before = patched();
  await dataSourceOf(b, connected);

  await b.prisma.using(prisma, { shard: 'two' }).user.create({ data: { id: 1 } });
  await b.typeorm.using(users, { shard: 'two' }).save({ id: 2 });

  expect([await ids(), await ids('two')]).toEqual([[], [1, 2]]);
  expect(patched()).toBe(before);
});

it('gives a second copy of TypeORM its own adapter, on the same context', async () => {
  const a = load('a.js');
  const connected = connect(a);
  const { orm } = a;
  await dataSourceOf(a, connected);
  jest.resetModules();
  const b = load('b.js');
  const users = await dataSourceOf(b, connected);

  await a.core.connectedTo({ shard: 'two' }, () => users.save({ id: 1 }));

  expect([users instanceof b.orm.Repository, users instanceof orm.Repository]).toEqual([
    true,
    false,
  ]);
  expect([await ids(), await ids('two')]).toEqual([[], [1]]);
});

it("makes each pool from its own copy's pg, and still prepares a statement anew", async () => {
  const [a, b] = [load('a.js'), load('b.js')];
  const { handler, Shop } = connect(a);
  const pool = b.pg.createPool(handler, Shop);
  const read = async () => (await pool.query('SELECT * FROM shapes WHERE id = $1', [1])).rows;
  await db.primary.query('CREATE TABLE shapes AS SELECT 1 AS id');
  for (let n = 0; n < 10; n++) await read();
  await db.primary.query('ALTER TABLE shapes ADD sides int');

  expect(await read()).toEqual([{ id: 1, sides: null }]);
  expect([pool instanceof b.driver.Pool, pool instanceof a.driver.Pool]).toEqual([true, false]);
});

it('has one family of errors, whose names no minifier changes', () => {
  const [a, b] = [load('a.js').core, load('b.js').core];
  const names = Object.keys(a).filter((name) => name.endsWith('Error')) as 'ReadOnlyError'[];

  expect(names).toContain('ReadOnlyError');
  for (const name of names) {
    expect(new a[name]('')).toBeInstanceOf(b[name]);
    expect(new a[name]('').name).toBe(name);
  }
});

it('captures a minified class by its name, and refuses one that has none', async () => {
  const copy = load('a.js');
  const capture = (target: object) =>
    copy.core.connectedTo({ shard: 'two', for: target }, copy.core.captureContext);

  expect(await capture(copy.declare({ name: 'shop', shards: SHARDS }))).toEqual({
    classes: { shop: { shard: 'two' } },
  });
  await expect(capture(copy.declare({ shards: SHARDS }))).rejects.toThrow('a minifier chose');
});

it.each(['core', 'http', 'pg', 'prisma', 'testing', 'typeorm'] as const)(
  'refuses the %s entry of another version',
  (entry) => {
    expect(load('a.js').core).toBeDefined();
    expect(() => load('other.js')[entry]).toThrow(/99\.0\.0 cannot load.*Keep one version/);
  },
);

it("keeps one context over Jest's module resets, with no bundler", async () => {
  const installed = () => require(join(app, 'node_modules/connects-to')) as typeof Core;
  const before = installed();
  jest.resetModules();
  const after = installed();

  expect(after).not.toBe(before);
  expect(await before.connectedTo({ shard: 'two' }, () => after.currentShard())).toBe('two');
});
