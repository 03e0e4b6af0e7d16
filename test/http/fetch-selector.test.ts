import { createAdaptorServer } from '@hono/node-server';
import { beforeAll, describe, expect, it, jest } from '@jest/globals';
import { connectedTo, ConnectsTo, currentRole, currentShard, transaction } from 'connects-to';
import {
  answerTo,
  databaseSelector,
  fetchSelector,
  fromCookie,
  fromHeader,
  fromPath,
  fromSubdomain,
  shardSelector,
  type FetchSelectorOptions,
} from 'connects-to/http';
import { createPool } from 'connects-to/pg';
import express from 'express';
import { Hono } from 'hono';
import type { Pool } from 'pg';
import { usePausedReplica } from '../support/paused-replica';
import { listen } from './servers';

const db = usePausedReplica();
const Shop = ConnectsTo({
  shards: { one: { writing: 'primary', reading: 'replica' }, two: { writing: 'primary' } },
})(class Shop {});
let pool: Pool;
beforeAll(() => void (pool = createPool(db.handler, Shop)));

let ids = 0;
const write = () => pool.query('INSERT INTO users VALUES ($1)', [++ids]);
const count = async () => (await pool.query('SELECT FROM users')).rowCount;
const selector = (options: FetchSelectorOptions = {}) =>
  fetchSelector(db.handler, {
    shardSelector: { resolve: fromHeader('x-tenant') },
    databaseSelector: { secret: 'secret' },
    ...options,
  });
const request = (method: string, headers: Record<string, string> = {}) =>
  new Request('http://shop.test/', { method, headers: { 'x-tenant': 'one', ...headers } });
const cookiesOf = ({ headers }: Response) => ({
  cookie: headers
    .getSetCookie()
    .map((one) => one.split(';')[0])
    .join('; '),
});
const read = async (headers = {}, connected = selector()) =>
  (await connected(async () => Response.json(await count()))(request('GET', headers))).json();
const post = (respond: () => Response | Promise<Response>, connected = selector()) =>
  connected(() => write().then(respond))(request('POST'));

function newStore() {
  let token: string | undefined;
  return { get: () => token, set: (_request: Request, given: string) => void (token = given) };
}

/** As Next.js has them: the jar changes, and the request's headers do not. */
function newAmbient(tenant = 'one') {
  const jar = new Map<string, string>();
  return {
    headers: async () => new Headers({ 'x-tenant': tenant }),
    cookies: async () => ({
      getAll: () => [...jar].map(([name, value]) => ({ name, value })),
      set: (name: string, value: string) => jar.set(name, value),
    }),
  };
}

it('chooses the shard and the role, and passes further arguments on', async () => {
  const handle = selector()((_request, extra: number) =>
    Response.json([currentShard(), currentRole(), extra]),
  );

  expect(await (await handle(request('GET'), 1)).json()).toEqual(['one', 'reading', 1]);
  expect(await (await handle(request('PUT', { 'x-tenant': 'two' }), 2)).json()).toEqual([
    'two',
    'writing',
    2,
  ]);
});

it.each([
  ['', 400],
  ['three', 404],
])('answers the tenant "%s" with %i, and runs nothing', async (tenant, status) => {
  const handle = jest.fn(() => new Response());
  const response = await selector()(handle)(request('GET', { 'x-tenant': tenant }));

  expect([response.status, handle.mock.calls]).toEqual([status, []]);
  expect(await response.json()).toMatchObject({ statusCode: status });
});

it('locks the shard, and tells the cause to the log and not to the client', async () => {
  const warn = jest.spyOn(process, 'emitWarning').mockImplementation(() => {});
  const response = await post(() => connectedTo({ shard: 'two' }, () => new Response()));

  expect(await response.json()).toMatchObject({
    statusCode: 500,
    message: 'Internal server error',
  });
  expect(warn.mock.calls).toEqual([[expect.objectContaining({ code: 'SHARD_SWAP_PROHIBITED' })]]);
  expect(await read(cookiesOf(response))).toBe(1);
  warn.mockRestore();
});

it.each([
  [fromSubdomain('shop.test'), 'http://two.shop.test:80/', {}],
  [fromSubdomain('shop.test'), 'http://localhost/', { host: 'two.shop.test' }],
  [fromPath('/t'), 'http://shop.test/t/two/orders?a=1', {}],
  [fromCookie('tenant'), 'http://shop.test/', { cookie: 'a=1; tenant=two' }],
  [fromHeader('X-Tenant'), 'http://shop.test/', { 'x-tenant': 'two' }],
])('resolves a Request, in case %#', (resolve, url, headers) => {
  expect(resolve(new Request(url, { headers }))).toBe('two');
});

it("leaves Node's request as the type of a middleware's other options", () => {
  const middleware = shardSelector(db.handler, {
    resolve: fromHeader('x-tenant'),
    skip: (request) => request.headers.host === 'status',
  });

  expect(middleware).toBeInstanceOf(Function);
});

describe('the write token', () => {
  it('lets only the client that wrote read its write, by cookie or by header', async () => {
    const posted = await post(() => new Response('ok', { headers: { 'set-cookie': 'own=1' } }));
    const header = { 'connects-to-token': posted.headers.get('connects-to-token')! };

    expect([await read(cookiesOf(posted)), await read(header), await read()]).toEqual([1, 1, 0]);
    expect([posted.headers.getSetCookie()[0], await posted.text()]).toEqual(['own=1', 'ok']);
  });

  it.each([
    ['a cookie', { secret: 'secret' }],
    ['a store', { store: newStore() }],
  ])('lets resolve find the tenant that its client has just made, with %s', async (_, keeper) => {
    const findTenant = async () =>
      (await db.pool.query('SELECT FROM users')).rowCount === 1 && 'one';
    const resolve = () => connectedTo({ role: 'reading' }, findTenant);
    const signedUp = await post(() => new Response(), selector({ databaseSelector: keeper }));
    const connected = selector({ shardSelector: { resolve }, databaseSelector: keeper });

    expect(await read(cookiesOf(signedUp), connected)).toBe(1);
  });

  it('is not set for a transaction that rolled back', async () => {
    const undo = () => transaction(() => write().then(() => Promise.reject(new Error('no'))));
    const response = await selector()(() => undo().catch(() => new Response()))(request('POST'));

    expect([...response.headers]).toEqual([]);
  });

  it('rides on a redirect, whose headers cannot change', async () => {
    const posted = await post(() => Response.redirect('http://shop.test/next', 303));

    expect([posted.status, posted.headers.get('location')]).toEqual([303, 'http://shop.test/next']);
    expect(await read(cookiesOf(posted))).toBe(1);
  });

  it('rides on a response that is thrown', async () => {
    const redirect = Response.redirect('http://shop.test/next', 303);
    const thrown = await post(() => Promise.reject(redirect)).catch((one: Response) => one);

    expect(await read(cookiesOf(thrown))).toBe(1);
  });

  it('stays off a response that the app gives to every client', async () => {
    const shared = new Response(null, { status: 204 });
    await post(() => shared);

    expect([...shared.headers]).toEqual([]);
  });

  it("goes to the framework's cookies when the handler throws", async () => {
    const connected = selector(newAmbient());

    await expect(post(() => Promise.reject(new Error('own')), connected)).rejects.toThrow('own');
    expect(await connected.render(count)).toBe(1);
  });

  it('is secure behind a proxy that ended TLS', async () => {
    const handle = selector()(() => write().then(() => new Response()));
    const cookie = async (headers = {}) =>
      (await handle(request('POST', headers))).headers.getSetCookie()[0];

    expect(await cookie({ 'x-forwarded-proto': 'https' })).toContain('Secure');
    expect(await cookie()).not.toContain('Secure');
  });

  it('goes from Hono to Express', async () => {
    const app = new Hono().post('/', (c) => write().then(() => c.redirect('/')));
    const server = createAdaptorServer({ fetch: selector()(app.fetch) });
    const hono = await listen(server as Parameters<typeof listen>[0]);
    const other = await listen(
      express()
        .use(databaseSelector(db.handler, { secret: 'secret' }))
        .use(async (_, response) => void response.json(await connectedTo({ shard: 'one' }, count))),
    );
    const headers = { 'x-tenant': 'one' };
    const posted = await fetch(hono, { method: 'POST', headers, redirect: 'manual' });

    expect(await (await fetch(other, { headers: cookiesOf(posted) })).json()).toBe(1);
  });

  it('is kept in a store, in place of the cookie', async () => {
    const connected = selector({ databaseSelector: { store: newStore() } });
    const posted = await post(() => new Response(), connected);

    expect([[...posted.headers], await read({}, connected), await read()]).toEqual([[], 1, 0]);
  });
});

describe('a wrapper inside another', () => {
  it("reads the outer one's write, and the outer one reads its", async () => {
    const inner = selector()(async () => Response.json([await count(), (await write()).rowCount]));
    const outer = selector()(async () => {
      await write();
      return Response.json([await (await inner(request('POST'))).json(), await read()]);
    });

    expect(await (await outer(request('POST'))).json()).toEqual([[1, 1], 2]);
  });

  it('has its write in the token of a response that the outer one makes', async () => {
    const outer = selector()(async () => {
      await post(() => new Response());
      return Response.redirect('http://shop.test/', 302);
    });

    expect(await read(cookiesOf(await outer(request('GET'))))).toBe(1);
  });
});

describe('a streamed body', () => {
  const streamed = (source: ConstructorParameters<typeof ReadableStream<Uint8Array>>[0]) =>
    new Response(new ReadableStream(source, { highWaterMark: 0 }));

  it("is read and cancelled in its request's block, whoever reads it", async () => {
    const seen: unknown[] = [];
    const response = await selector()(() =>
      streamed({
        pull(controller: ReadableStreamDefaultController) {
          seen.push([currentShard(), currentRole()]);
          controller.enqueue(Buffer.from('.'));
        },
        cancel: () => void seen.push(currentShard()),
      }),
    )(request('GET'));
    await connectedTo({ shard: 'two' }, async () => {
      const reader = response.body!.getReader();
      await reader.read();
      await reader.read();
      await reader.cancel();
    });

    expect(seen).toEqual([['one', 'reading'], ['one', 'reading'], 'one']);
  });

  it('tells a store of a write before the chunk that follows it', async () => {
    const connected = selector({ databaseSelector: { store: newStore() } });
    const pull = (controller: ReadableStreamDefaultController) =>
      write().then(() => controller.enqueue(Buffer.from('done')));
    const reader = (await connected(() => streamed({ pull }))(request('POST'))).body!.getReader();
    await reader.read();

    expect(await read({}, connected)).toBe(1);
    await reader.cancel();
  });

  it('tells a store of its writes before it ends', async () => {
    const connected = selector({ databaseSelector: { store: newStore() } });
    const pull = (controller: ReadableStreamDefaultController) =>
      write().then(() => controller.close());
    await (await connected(() => streamed({ pull }))(request('POST'))).text();

    expect(await read({}, connected)).toBe(1);
  });
});

describe('render and action', () => {
  it('read what an action wrote, inside it and after it has thrown', async () => {
    const connected = selector(newAmbient());
    const action = connected.action(async () => {
      await write();
      throw new Error(`saw ${await connected.render(count)}`);
    });

    await expect(action).rejects.toThrow('saw 1');
    expect([await connected.render(count), await selector(newAmbient()).render(count)]).toEqual([
      1, 0,
    ]);
  });

  it('refuse a write in render, and an unknown tenant', async () => {
    await expect(selector(newAmbient()).render(write)).rejects.toMatchObject({ code: 'READ_ONLY' });
    expect(await selector(newAmbient('three')).render(count).catch(answerTo)).toMatchObject({
      status: 404,
    });
  });

  it('take the path from their caller', async () => {
    const connected = selector({ ...newAmbient(), shardSelector: { resolve: fromPath('/t') } });

    expect(await connected.render(() => currentShard(), { path: '/t/two' })).toBe('two');
  });

  it('say what they lack', async () => {
    await expect(selector().render(count)).rejects.toThrow('headers and cookies of next/headers');
    expect(() => fetchSelector(db.handler, {})).toThrow('needs shardSelector');
  });
});
