import { once } from 'node:events';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { Readable } from 'node:stream';
import { createAdaptorServer } from '@hono/node-server';
import { describe, expect, it, jest } from '@jest/globals';
import compression from 'compression';
import {
  ConfigurationError,
  connectedTo,
  ConnectsTo,
  currentRole,
  transaction,
  withSession,
  writeToken,
} from 'connects-to';
import { databaseSelector, shardSelector, type DatabaseSelectorOptions } from 'connects-to/http';
import { createPool } from 'connects-to/pg';
import express from 'express';
import { Hono } from 'hono';
import { getSignedCookie, setSignedCookie } from 'hono/cookie';
import { usePausedReplica } from '../support/paused-replica';
import { until } from '../support/until';
import { listen, SERVERS } from './servers';

const db = usePausedReplica();
let ids = 0;
const write = () => db.pool.query('INSERT INTO users VALUES ($1)', [++ids]);
const read = async (pool = db.pool) =>
  (await pool.query('SELECT count(*)::int AS rows, pg_is_in_recovery() AS replica FROM users'))
    .rows[0];
const [FRESH, STALE] = [
  { rows: 1, replica: false },
  { rows: 0, replica: true },
];
const OUR_COOKIES = [/^connects_to=/, /^connects_to\./].map((name) => expect.stringMatching(name));

const ROUTES: Record<string, (response: ServerResponse) => unknown> = {
  '/': () => read(),
  '/role': () => currentRole(),
  '/write': () => write().then(() => 'ok'),
  '/write-nested': () => withSession(() => withSession(write)).then(() => 'ok'),
  '/write-anyway': () => connectedTo({ role: 'writing' }, write).then(() => read()),
  '/write-then-throw': () => write().then(() => Promise.reject(new Error('no'))),
  '/roll-back': () => transaction(() => write().then(() => Promise.reject(new Error('no')))),
  '/hidden': () => db.pool.query('SELECT add_user(0)').then(() => 'ok'),
  '/own-cookie': (response) => (
    response.setHeader('set-cookie', 'own=1'),
    write().then(() => 'ok')
  ),
};
const route = ({ url = '' }: IncomingMessage, response: ServerResponse) => ROUTES[url]!(response);
const selector = (options: DatabaseSelectorOptions = {}) =>
  databaseSelector(db.handler, { secret: 'new', delay: 60, ...options });
const post = (url: string) => fetch(url, { method: 'POST' });
const cookieOf = (response: Response) =>
  response.headers
    .getSetCookie()
    .find((one) => one.startsWith('connects_to='))
    ?.split(';')[0] ?? '';
const get = async (url: string, headers: Record<string, string> = {}) =>
  (await fetch(url, { headers })).json();

describe.each(SERVERS)('on %s', (_name, serve) => {
  it('chooses the role by method', async () => {
    const url = await serve([selector()], route);
    const roleOf = async (method: string) => (await fetch(`${url}/role`, { method })).json();

    expect(await Promise.all(['GET', 'OPTIONS', 'POST', 'DELETE'].map(roleOf))).toEqual([
      'reading',
      'reading',
      'writing',
      'writing',
    ]);
    expect((await fetch(`${url}/write`)).status).toBe(500);
  });

  it.each(['/write', '/write-nested', '/write-then-throw', '/hidden'])(
    'sends only the client that posted %s to the writer',
    async (path) => {
      const url = await serve([selector()], route);
      const posted = await post(url + path);

      expect(await get(url, { cookie: `a=1; ${cookieOf(posted)}` })).toEqual(FRESH);
      expect(
        await get(url, { 'connects-to-token': posted.headers.get('connects-to-token')! }),
      ).toEqual(FRESH);
      expect(await get(url)).toEqual(STALE);
    },
  );

  describe('after a shardSelector whose resolve reads from a replica', () => {
    const Shop = ConnectsTo({ shards: { one: { writing: 'primary' } } })(class Shop {});
    const Account = ConnectsTo({
      database: { writing: 'primary', reading: 'replica' },
      defaultRole: 'auto',
    })(class Account {});

    async function signUp(options: DatabaseSelectorOptions, other?: DatabaseSelectorOptions) {
      const handler = db.newHandler();
      const accounts = createPool(handler, Account);
      const resolve = async () => (await read(accounts)).rows === 1 && 'one';
      const skip = ({ url }: { url?: string }) => url === '/write';
      const shards = shardSelector(handler, { resolve, skip, for: Shop });
      const url = await serve([shards, databaseSelector(handler, options)], route);
      if (other) databaseSelector(handler, other);
      return { url, cookie: cookieOf(await post(`${url}/write`)) };
    }

    it('finds a new tenant for the client that made it, and leaves others on the replica', async () => {
      const { url, cookie } = await signUp({ secret: 'new' });

      expect(await get(url, { cookie })).toEqual(FRESH);
      expect((await fetch(url)).status).toBe(404);
    });

    it('finds it before a store is read', async () => {
      let token: string | undefined;
      const { url } = await signUp({
        store: { get: () => token, set: (_request, given) => void (token = given) },
      });

      expect(await get(url)).toEqual(FRESH);
    });

    it('finds it when the handler has another selector, with another secret', async () => {
      const { url, cookie } = await signUp({ secret: 'new' }, { secret: 'other' });

      expect(await get(url, { cookie })).toEqual(FRESH);
    });
  });

  it.each(['/', '/roll-back'])('sets no cookie after posting %s', async (path) => {
    const { headers } = await post((await serve([selector()], route)) + path);

    expect([headers.getSetCookie(), headers.get('connects-to-token')]).toEqual([[], null]);
  });

  it('lets a GET write in a writing block, and read that', async () => {
    const response = await fetch(`${await serve([selector()], route)}/write-anyway`);

    expect(await response.json()).toEqual(FRESH);
    expect(response.headers.getSetCookie()).toEqual([
      expect.stringMatching(/^connects_to=v1\..*; Path=\/; HttpOnly; SameSite=Lax$/),
      expect.stringMatching(/^connects_to\.\w{10}=v1\..*; Path=\/; HttpOnly; SameSite=Lax$/),
    ]);
  });

  it("leaves the app's cookies alone", async () => {
    const { headers } = await post(`${await serve([selector()], route)}/own-cookie`);

    expect(headers.getSetCookie()).toEqual(['own=1', ...OUR_COOKIES]);
  });
});

const serve = SERVERS[0]![1];

it('goes back to the replica afterwards', async () => {
  const url = await serve([selector({ delay: 0.2 })], route);
  const cookie = cookieOf(await post(`${url}/write`));
  await db.resume();

  expect(await until(async () => ((await get(url, { cookie })) as typeof FRESH).replica)).toBe(
    true,
  );
});

it('keeps the writes of requests from the block in which the server was started', async () => {
  await withSession(async () => {
    const url = await serve([selector()], route);
    await Promise.all([post(`${url}/write`), post(`${url}/write-nested`)]);

    expect([await writeToken(), await get(url)]).toEqual([undefined, STALE]);
  });
});

it('works across processes and a change of secret, and ignores what it did not sign', async () => {
  const cookie = cookieOf(await post(`${await serve([selector({ secret: 'old' })], route)}/write`));
  const other = db.newHandler();
  const pool = createPool(other, db.Record);
  const elsewhere = (secret: string[]) =>
    serve([databaseSelector(other, { secret })], () => read(pool));
  const [rotated, unrelated] = [await elsewhere(['new', 'old']), await elsewhere(['new'])];

  expect(await get(rotated, { cookie })).toEqual(FRESH);
  expect(await get(unrelated, { cookie })).toEqual(STALE);
  for (const bad of [
    cookie.replace('v1.', 'v1.x'),
    cookie.slice(0, -3),
    'connects_to=%E0%A4%A',
    cookie + 'x'.repeat(5000),
  ]) {
    expect(await get(rotated, { cookie: bad })).toEqual(STALE);
  }
});

it("takes the user's rule for roles", async () => {
  const url = await serve(
    [selector({ role: ({ method }) => (method === 'POST' ? 'reading' : undefined) })],
    route,
  );

  expect([await (await post(`${url}/role`)).json(), await get(`${url}/role`)]).toEqual([
    'reading',
    'reading',
  ]);
});

it('keeps the token in a store, and reads from the writer when the store fails', async () => {
  const warn = jest.spyOn(process, 'emitWarning').mockImplementation(() => {});
  const tokens = new Map<unknown, string>();
  const store = {
    get: async ({ headers }: Pick<IncomingMessage, 'headers'>) =>
      headers.user === 'down' ? Promise.reject(new Error()) : tokens.get(headers.user),
    set: async ({ headers }: Pick<IncomingMessage, 'headers'>, token: string) =>
      tokens.set(headers.user, token),
  };
  const url = await serve([databaseSelector(db.handler, { store, delay: 60 })], route);
  const posted = await fetch(`${url}/write`, { method: 'POST', headers: { user: 'ada' } });

  expect(posted.headers.getSetCookie()).toEqual([]);
  expect([
    await get(url, { user: 'ada' }),
    await get(url, { user: 'bob' }),
    await get(url, { user: 'down' }),
  ]).toEqual([FRESH, STALE, FRESH]);
  expect(warn).toHaveBeenCalledTimes(1);
  warn.mockRestore();
});

describe.each([
  ['waits for its token', () => db.pool.query('SELECT add_user(0)')],
  ['got its token with the commit', write],
])('a response that %s', (_when, write) => {
  const answer = async (reply: (response: express.Response) => unknown) => {
    const app = express().set('env', 'test').use(selector(), compression());
    return post(
      await listen(
        app.use(async (_request, response) => {
          await write();
          reply(response);
        }),
      ),
    );
  };
  const chunks = Array.from({ length: 50 }, () => 'x'.repeat(20_000));

  it.each<[string, (response: express.Response) => unknown]>([
    [
      'a map',
      (response) => response.writeHead(201, 'Made', { 'Set-Cookie': ['a=1', 'b=2'] }).end('x'),
    ],
    [
      'a list',
      (response) => response.writeHead(201, ['set-cookie', 'a=1', 'set-cookie', 'b=2']).end('x'),
    ],
  ])("keeps writeHead's cookies from %s", async (_form, reply) => {
    const { status, headers } = await answer(reply);

    expect([status, headers.getSetCookie()]).toEqual([201, ['a=1', 'b=2', ...OUR_COOKIES]]);
  });

  it.each(['text', 'application/octet-stream'])('is piped whole, as %s', async (type) => {
    const response = await answer((own) => Readable.from(chunks).pipe(own.type(type)));

    expect([(await response.text()).length, cookieOf(response) !== '']).toEqual([1_000_000, true]);
  });

  it('flushes its headers', async () => {
    const response = await answer((own) => (own.flushHeaders(), once(own, 'close')));

    expect(cookieOf(response)).not.toBe('');
    await response.body?.cancel();
  });

  it('keeps its first answer when a handler sends a second', async () => {
    let second: unknown;
    const response = await answer((own) => {
      own.json('ok');
      try {
        own.status(400).json({ error: 'much longer than the first' });
      } catch (error) {
        second = error;
      }
      own.end();
    });

    expect([response.status, await response.json()]).toEqual([200, 'ok']);
    expect(second).toMatchObject({ code: 'ERR_HTTP_HEADERS_SENT' });
  });

  it('is never answered twice', async () => {
    let sent = false;
    await answer((own) => {
      sent = own.send('done').headersSent;
      throw new Error('late');
    }).catch(() => {});

    expect(sent).toBe(true);
  });
});

it.each([
  {},
  { secret: '' },
  { secret: [] },
  { secret: 's', delay: -1 },
  { secret: 's', cookie: { name: 'a;b' } },
  { store: {} },
])('refuses the options %j', (options) => {
  expect(() => databaseSelector(db.handler, options as never)).toThrow(ConfigurationError);
});

it('is a few lines in Hono', async () => {
  const app = new Hono().use(async (c, next) => {
    const after = (await getSignedCookie(c, 'secret', 'wrote')) || undefined;
    const role = c.req.method === 'GET' ? 'reading' : 'writing';
    await withSession(
      async () => {
        await connectedTo({ role }, next);
        const token = await writeToken();
        if (token && token !== after) await setSignedCookie(c, 'wrote', token, 'secret');
      },
      { after },
    );
  });
  app
    .get('/', async (c) => c.json(await read()))
    .post('/', async (c) => c.json((await write()).rowCount));
  const url = await listen(
    createAdaptorServer({ fetch: app.fetch, overrideGlobalObjects: false }) as never,
  );

  const [cookie = ''] = (await post(url)).headers.getSetCookie();

  expect([await get(url, { cookie }), await get(url)]).toEqual([FRESH, STALE]);
});
