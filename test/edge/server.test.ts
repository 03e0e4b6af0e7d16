import { once } from 'node:events';
import { connect } from 'node:net';
import { text } from 'node:stream/consumers';
import { describe, expect, it } from '@jest/globals';
import { startProxy } from '../cluster';
import { asHeader, BEARER, send, TOKEN, useServing, type Sent } from './serving';

const { app, newProcess, serve, placed } = useServing();

async function ask(url: string, route: string, body?: unknown, more: Sent = {}) {
  const [method = '', path] = route.split(' ');
  const answer = await send(`${url}/v1/${path}`, {
    method,
    body: JSON.stringify(body) ?? '',
    ...more,
    headers: { ...BEARER, ...more.headers },
  });
  const json = JSON.parse(answer.text || '{}') as { error?: { code: string } };
  return { ...answer, json, outcome: `${answer.status} ${json.error?.code ?? ''}`.trim() };
}
const auth = (url: string, name: string | string[], headers = {}) =>
  ask(url, 'GET auth', undefined, { headers: { 'x-tenant': name, ...headers } });

describe('the JSON routes', () => {
  it('place, look up and list keys', async () => {
    const { url } = await serve();
    const json = async (route: string, body?: object) => (await ask(url, route, body)).json;
    const key = 'a/b ?é+%';
    const path = `keys/${encodeURIComponent(key)}`;

    expect(await json('GET health')).toEqual({ ok: true });
    expect((await ask(url, `GET ${path}`)).outcome).toBe('404 UNKNOWN_KEY');
    expect(await json(`PUT ${path}`, { shard: 'two' })).toEqual({ key, shard: 'two' });
    expect(await json('PUT keys/b')).toEqual({ key: 'b', shard: 'one' });
    expect(await json(`GET ${path}`)).toEqual({ key, shard: 'two', ttl: 10 });
    expect(
      await json('POST place', {
        keys: [
          { key: 7, shard: 'one' },
          { key, shard: 'one' },
          { key: 'b', shard: null },
        ],
      }),
    ).toMatchObject({
      results: [{ shard: 'one' }, { error: { code: 'WRONG_SHARD' } }, { shard: 'one' }],
    });
    expect(await json('POST lookup', { keys: ['none', 7] })).toEqual({
      ttl: 10,
      entries: [null, { shard: 'one' }],
    });
    expect(await json('GET keys?shard=one&limit=1')).toEqual({
      keys: [{ key: '7', shard: 'one' }],
      next: '7',
    });
    expect(await json('GET keys?shard=one&after=7')).toEqual({
      keys: [{ key: 'b', shard: 'one' }],
      next: null,
    });
    expect(await placed()).toEqual({ [key]: 'two', b: 'one', 7: 'one' });

    expect(await json('POST install', { declared: ['two'] })).toEqual({ ok: true });
    expect(await json('GET shards')).toMatchObject({ shards: { length: 2 } });
    expect(await json('POST shards/lookup', { names: ['one', 'none'] })).toMatchObject({
      shards: [{ name: 'one', keys: 2 }],
    });
  });

  it('open no shard that the app lacks', async () => {
    const { url } = await serve();
    const declared = ['one', 'tow'];

    expect((await ask(url, 'POST install', { declared })).json).toMatchObject({
      error: { code: 'CONFIGURATION', message: expect.stringContaining('does not know: tow') },
    });
    await ask(url, 'POST place', { keys: [{ key: 'a' }, { key: 'b' }], declared });

    expect(await placed()).toEqual({ a: 'one', b: 'one' });
    expect((await ask(url, 'GET shards')).json).toMatchObject({ shards: { length: 2 } });
  });

  it('take new shards from a caller when there is no app to ask', async () => {
    const { url } = await serve({}, undefined, true);

    await ask(url, 'POST install', { declared: ['three'] });

    expect((await ask(url, 'GET shards')).json).toMatchObject({ shards: { length: 3 } });
  });

  it('do nothing without the token', async () => {
    const { url } = await serve({ place: true });
    const routes = ['GET health', 'GET keys', 'PUT keys/a', 'POST place', 'GET auth', 'GET none'];
    for (const authorization of ['', 'Bearer ', TOKEN, `Bearer ${TOKEN}x`, `Basic ${TOKEN}`]) {
      for (const route of routes) {
        const headers = { authorization, 'x-tenant': 'a' };
        expect((await ask(url, route, undefined, { headers })).outcome).toBe('401 UNAUTHORIZED');
      }
    }
    expect(await placed()).toEqual({});
  });

  it('refuse what is malformed or beyond a limit', async () => {
    const { url, faults } = await serve();
    await ask(url, 'PUT keys/a', { shard: 'one' });
    const BAD = '400 CONFIGURATION';
    const cases: [string, unknown, string][] = [
      ['PUT keys/', undefined, BAD],
      ['PUT keys/%FF', undefined, BAD],
      ['PUT keys/%00', undefined, BAD],
      [`PUT keys/${'k'.repeat(1025)}`, undefined, BAD],
      [`GET keys/${'k'.repeat(1024)}`, undefined, '404 UNKNOWN_KEY'],
      ['PUT keys/b', [], BAD],
      ['PUT keys/b', { shrad: 'one' }, BAD],
      ['PUT keys/b', { shard: 1 }, BAD],
      ['PUT keys/b', { shard: 'none' }, '409 CONNECTION_NOT_DEFINED'],
      ['PUT keys/a', { shard: 'two' }, '409 WRONG_SHARD'],
      ['GET keys?limit=many', undefined, BAD],
      ['GET keys?limit=10001', undefined, BAD],
      ['POST lookup', {}, BAD],
      ['POST lookup', { keys: [null] }, BAD],
      ['POST lookup', { keys: Array(1000).fill('a') }, '200'],
      ['POST lookup', { keys: Array(1001).fill('a') }, '413 TOO_LARGE'],
      ['POST place', { keys: [null] }, BAD],
      ['POST place', { keys: [{}] }, BAD],
      ['POST place', { keys: [] }, '200'],
      ['DELETE keys/a', undefined, '405 NO_SUCH_ROUTE'],
      ['GET constructor', undefined, '404 NO_SUCH_ROUTE'],
    ];
    const seen = [];
    for (const [route, body] of cases)
      seen.push([route, body, (await ask(url, route, body)).outcome]);
    expect(seen).toEqual(cases);

    expect((await ask(url, 'POST lookup', undefined, { body: '{' })).outcome).toBe(BAD);
    for (const framing of [{}, { 'transfer-encoding': 'chunked' }]) {
      const headers = { ...framing, connection: 'keep-alive' };
      const body = Buffer.alloc(4 * 1024 * 1024 + 1, ' ');
      expect((await ask(url, 'PUT keys/b', undefined, { body, headers })).outcome).toBe(
        '413 TOO_LARGE',
      );
    }
    expect([await placed(), faults]).toEqual([{ a: 'one' }, []]);
  });

  it('drop a request that never ends', async () => {
    const { hostname, port } = new URL((await serve({ patienceMs: 100 })).url);
    const socket = connect(Number(port), hostname);
    await once(socket, 'connect');
    socket.write('GET /v1/health HTTP/1.1\r\n');

    expect(await text(socket)).toMatch(/^HTTP\/1.1 408/);
  });

  it('finish a placement that is under way when the server closes', async () => {
    let closed: Promise<void> | undefined;
    const policy = (): string => ((closed = server.close()), 'two');
    const server = await serve({}, newProcess({ policy }));

    const answer = await ask(
      server.url,
      'PUT keys/a',
      {},
      { headers: { connection: 'keep-alive' } },
    );
    await closed;

    expect([answer.status, answer.headers.connection, await placed()]).toEqual([
      200,
      'close',
      { a: 'two' },
    ]);
  });

  it("keep the database's own error for the log", async () => {
    const { url, faults } = await serve();
    await app.query(
      'primary',
      "ALTER TABLE connects_to.keys ADD CONSTRAINT secret CHECK (key = '')",
    );

    const answer = await ask(url, 'PUT keys/a');

    expect(answer.outcome).toBe('500 DIRECTORY_FAILED');
    expect(answer.text).not.toContain('secret');
    expect(String(faults[0])).toContain('secret');
  });
});

describe('the auth route', () => {
  it('names the shard in a header and a cookie, and places nobody', async () => {
    const { url, directory } = await serve();
    await directory.place('zoë', { shard: 'two' });

    expect(await auth(url, asHeader('zoë'))).toMatchObject({
      status: 204,
      headers: { 'x-shard': 'two', 'set-cookie': ['shard=two; Path=/; HttpOnly; SameSite=Lax'] },
    });
    const { headers } = await auth(url, asHeader('zoë'), { 'x-forwarded-proto': 'https' });
    expect(headers['set-cookie']?.[0]).toContain('Secure');
    expect((await auth(url, 'new')).outcome).toBe('403 UNKNOWN_KEY');
    expect(await placed()).toEqual({ zoë: 'two' });
  });

  it('places a name once, if asked to, and never a doubtful one', async () => {
    const { url } = await serve({ place: true });

    const answers = await Promise.all(Array.from({ length: 20 }, () => auth(url, 'new')));
    expect((await auth(url, '')).status).toBe(401);
    for (const name of [['a', 'b'], '\xff', 'k'.repeat(1025)])
      expect((await auth(url, name)).status).toBe(403);

    expect(await placed()).toEqual({ new: 'one' });
    expect(new Set(answers.map(({ headers }) => headers['x-shard']))).toEqual(new Set(['one']));
  });

  it('still serves a known name while health says that the database is down', async () => {
    const line = await startProxy(app.settings('primary'));
    const primary = { ...app.settings('primary'), port: line.port };
    const { url, directory } = await serve({}, newProcess({}, { primary }));
    await directory.place('acme');
    await auth(url, 'acme');

    await line.close();

    expect((await ask(url, 'GET health')).outcome).toBe('503 DATABASE_UNAVAILABLE');
    expect([(await auth(url, 'acme')).status, (await auth(url, 'new')).status]).toEqual([204, 503]);
  });
});
