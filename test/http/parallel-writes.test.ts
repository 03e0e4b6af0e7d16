import type { IncomingMessage } from 'node:http';
import { describe, expect, it, jest } from '@jest/globals';
import { databaseSelector, type DatabaseSelectorOptions, type TokenStore } from 'connects-to/http';
import { createPool } from 'connects-to/pg';
import express from 'express';
import { gate } from '../support/gate';
import { usePausedReplica } from '../support/paused-replica';
import { until } from '../support/until';
import { listen } from './servers';

const clusters = { a: usePausedReplica(), b: usePausedReplica() };
type Name = keyof typeof clusters;
let ids = 0;

/** One process of an app. POST /a writes a row to the cluster a, and GET /a counts its rows. */
function startApp(options: DatabaseSelectorOptions = {}) {
  const pools = Object.fromEntries(
    Object.entries(clusters).map(([name, db]) => [name, createPool(db.newHandler(), db.Record)]),
  );
  return listen(
    express()
      .use(databaseSelector(clusters.a.handler, { secret: 'secret', delay: 0, ...options }))
      .all('/:name', async ({ method, params }, response) => {
        const { rows } = await pools[params.name]!.query(
          method === 'GET'
            ? 'SELECT count(*)::int AS rows, pg_is_in_recovery() AS replica FROM users'
            : `INSERT INTO users VALUES (${++ids}) RETURNING id`,
        );
        response.json(rows[0]);
      }),
  );
}

const post = (url: string, headers: Record<string, string> = {}) =>
  fetch(url, { method: 'POST', headers });
const get = async (url: string, headers: Record<string, string> = {}) =>
  (await (await fetch(url, { headers })).json()) as { rows: number; replica: boolean };
const rowsIn = async (app: string, headers: Record<string, string> = {}) => [
  (await get(`${app}/a`, headers)).rows,
  (await get(`${app}/b`, headers)).rows,
];

/** A browser's cookies. A test hands it the responses in the order in which they arrive. */
function cookieJar({ removes = true } = {}) {
  const cookies = new Map<string, string>();
  return {
    cookies,
    headers: () => ({ cookie: [...cookies.values()].join('; ') }),
    receive(...responses: Response[]) {
      for (const line of responses.flatMap(({ headers }) => headers.getSetCookie())) {
        const name = line.split('=')[0]!;
        if (removes && line.includes('Max-Age=0')) cookies.delete(name);
        else cookies.set(name, line.split(';')[0]!);
      }
    },
  };
}

/** Lets a replica replay all that has been written so far, and nothing after that. */
async function catchUpAndPause(name: Name) {
  const { replica, resume } = clusters[name];
  await resume();
  await replica.query('SELECT pg_wal_replay_pause()');
  const paused = "SELECT WHERE pg_get_wal_replay_pause_state() = 'paused'";
  await until(async () => (await replica.query(paused)).length);
}

describe('a browser', () => {
  it('reads both of two parallel writes to two clusters, through two processes', async () => {
    const [one, two, jar] = [await startApp(), await startApp(), cookieJar()];
    jar.receive(...(await Promise.all([post(`${one}/a`), post(`${two}/b`)])));

    expect(await rowsIn(await startApp(), jar.headers())).toEqual([1, 1]);
  });

  it('reads the later of two writes to one cluster when its response arrives first', async () => {
    const [app, jar] = [await startApp(), cookieJar()];
    const earlier = await post(`${app}/a`);
    await catchUpAndPause('a');
    jar.receive(await post(`${app}/a`), earlier);

    expect(await get(`${app}/a`, jar.headers())).toEqual({ rows: 2, replica: false });
  });

  it("is back on replicas that have its writes, though they lack another client's", async () => {
    const [app, jar] = [await startApp(), cookieJar()];
    jar.receive(...(await Promise.all('ababab'.split('').map((name) => post(`${app}/${name}`)))));
    await Promise.all([catchUpAndPause('a'), catchUpAndPause('b')]);
    await Promise.all([post(`${app}/a`), post(`${app}/b`)]);

    for (const name of 'ab')
      expect(await get(`${app}/${name}`, jar.headers())).toEqual({ rows: 3, replica: true });
  });

  it('has its cookies merged by its next write, without losing one that was in flight', async () => {
    const [app, jar] = [await startApp(), cookieJar()];
    jar.receive(...(await Promise.all([post(`${app}/a`), post(`${app}/a`), post(`${app}/a`)])));
    const sent = jar.headers();
    jar.receive(await post(`${app}/b`, sent), await post(`${app}/a`, sent));

    expect([jar.cookies.size, await rowsIn(app, jar.headers())]).toEqual([3, [4, 1]]);
    jar.receive(await post(`${app}/a`, jar.headers()));
    expect([jar.cookies.size, await rowsIn(app, jar.headers())]).toEqual([2, [5, 1]]);
  });

  it('reads all of a hundred parallel writes, from a few cookies', async () => {
    const [app, jar] = [await startApp(), cookieJar()];
    const early = await Promise.all(Array.from({ length: 98 }, () => post(`${app}/a`)));
    await catchUpAndPause('a');
    jar.receive(await post(`${app}/a`), await post(`${app}/b`), ...early);

    expect(await rowsIn(app, jar.headers())).toEqual([99, 1]);
    expect(jar.cookies.size).toBeLessThanOrEqual(12);
    expect(jar.headers().cookie.length).toBeLessThan(1400);
    await clusters.a.resume();
    await until(async () => (await get(`${app}/a`, jar.headers())).replica);
  });

  it('has exact positions again once the overflow cookie has expired', async () => {
    const [app, jar] = [await startApp(), cookieJar()];
    jar.receive(...(await Promise.all(Array.from({ length: 20 }, () => post(`${app}/a`)))));
    jar.receive(await post(`${app}/a`, jar.headers()));
    expect(jar.cookies.delete('connects_to.once')).toBe(true);
    await catchUpAndPause('a');
    await post(`${app}/a`);

    expect(await get(`${app}/a`, jar.headers())).toEqual({ rows: 21, replica: true });
  });

  it('keeps a cookie that this process cannot verify', async () => {
    const [app, other, jar] = [await startApp(), await startApp({ secret: 'other' }), cookieJar()];
    jar.receive(await post(`${other}/b`));
    jar.receive(await post(`${app}/a`, jar.headers()));

    expect((await get(`${other}/b`, jar.headers())).rows).toBe(1);
  });

  it("reads a write whose process set only the main cookie, as version 0.1's does", async () => {
    const [app, jar] = [await startApp(), cookieJar()];
    jar.receive(await post(`${app}/a`));
    const [main] = (await post(`${app}/b`)).headers.getSetCookie();
    jar.cookies.set('connects_to', main!.split(';')[0]!);

    expect(await rowsIn(app, jar.headers())).toEqual([1, 1]);
  });
});

it('gives a bounded number of cookies to a client that never removes one', async () => {
  const [app, jar] = [await startApp(), cookieJar({ removes: false })];
  for (let n = 0; n < 50; n++) jar.receive(await post(`${app}/a`, jar.headers()));

  expect([jar.cookies.size, await rowsIn(app, jar.headers())]).toEqual([34, [50, 0]]);
});

it('serves a client that keeps only the first cookie', async () => {
  const app = await startApp();
  let cookie = '';
  for (const name of 'ab')
    cookie = (await post(`${app}/${name}`, { cookie })).headers.getSetCookie()[0]!.split(';')[0]!;

  expect(await rowsIn(app, { cookie })).toEqual([1, 1]);
});

it('takes several tokens in the header, and answers a write with one for all', async () => {
  const app = await startApp();
  const tokenOf = ({ headers }: Response) => headers.get('connects-to-token')!;
  const tokens = (await Promise.all([post(`${app}/a`), post(`${app}/b`)])).map(tokenOf);
  const several = { 'connects-to-token': [tokens[0], 'garbled', tokens[1]].join(', ') };

  expect(await rowsIn(app, several)).toEqual([1, 1]);
  const merged = tokenOf(await post(`${app}/a`, several));
  expect([merged.includes(','), await rowsIn(app, { 'connects-to-token': merged })]).toEqual([
    false,
    [2, 1],
  ]);
});

describe('a store', () => {
  /** Holds the `set` of the request to /a, which has read the store by then, until it is let go. */
  function slowStore({ appends = false } = {}) {
    const [entered, go] = [gate(), gate()];
    let value = '';
    const store: TokenStore = {
      get: async () => value,
      async set({ url }, token) {
        if (url === '/a') await (entered.open(), go.opened);
        value = appends ? `${value},${token}` : token;
      },
    };
    return { store, entered: entered.opened, letGo: go.open };
  }

  it('keeps all of many parallel writes through two processes, with exact positions', async () => {
    let value: string | undefined;
    const store: TokenStore = { get: async () => value, set: async (_, token) => (value = token) };
    const apps = [await startApp({ store }), await startApp({ store })];
    await Promise.all(Array.from({ length: 20 }, (_, n) => post(`${apps[n % 2]}/${'ab'[n % 2]}`)));

    expect(await rowsIn(apps[0]!)).toEqual([10, 10]);
    await catchUpAndPause('a');
    await post(`${await startApp()}/a`);
    expect(await get(`${apps[1]}/a`)).toEqual({ rows: 10, replica: true });
  });

  it('keeps both writes when two processes read it and then set it at the same time', async () => {
    const both = gate();
    let [value, waiting] = ['', 0];
    const store: TokenStore = {
      get: async () => value,
      async set(_, token) {
        if (++waiting === 2) both.open();
        await both.opened;
        value = token;
      },
    };
    const [one, two] = [await startApp({ store }), await startApp({ store })];
    await Promise.all([post(`${one}/a`), post(`${two}/b`)]);

    expect(await rowsIn(one)).toEqual([1, 1]);
  });

  it.each([
    ['in one process', false],
    ['in another process, if it appends', true],
  ])('keeps a write that a slow set overtakes %s', async (_where, appends) => {
    const { store, entered, letGo } = slowStore({ appends });
    const one = await startApp({ store });
    const two = appends ? await startApp({ store }) : one;
    const slow = post(`${one}/a`);
    await entered;
    await post(`${two}/b`);
    letGo();
    await slow;

    expect(await rowsIn(one)).toEqual([1, 1]);
  });

  it('is set once if it shows a request only what that began with', async () => {
    const set = jest.fn<TokenStore['set']>();
    await post(`${await startApp({ store: { get: () => undefined, set } })}/a`);

    expect(set.mock.calls).toEqual([
      [expect.anything(), expect.stringMatching(/^1\.\w+\.\w+\.0\./), expect.any(Number)],
    ]);
  });

  it('makes the reader ask the writers when the token to be replaced cannot be read', async () => {
    const seen = new WeakSet<Pick<IncomingMessage, 'url'>>();
    let value = '';
    const store: TokenStore = {
      get: async (request) =>
        seen.has(request) ? Promise.reject(new Error()) : (seen.add(request), value),
      set: (_, token) => (value = token),
    };
    const app = await startApp({ store });
    await clusters.b.primary.query('INSERT INTO users VALUES (0)');
    await post(`${app}/a`);

    expect(await rowsIn(app)).toEqual([1, 1]);
  });
});
