import { AsyncResource } from 'node:async_hooks';
import { once } from 'node:events';
import { Agent, request as send } from 'node:http';
import { text } from 'node:stream/consumers';
import { describe, expect, it, jest } from '@jest/globals';
import { byList, connectedTo, ConnectsTo, currentRole, currentShard } from 'connects-to';
import {
  answerTo,
  databaseSelector,
  restoreContext,
  fromCookie,
  fromHeader,
  fromPath,
  fromSubdomain,
  shardSelector,
} from 'connects-to/http';
import { createPool } from 'connects-to/pg';
import express from 'express';
import multer from 'multer';
import { gate } from '../support/gate';
import { PLACE, useShop } from '../support/shop';
import { listen, SERVERS } from './servers';

const shop = useShop();
const { handler } = shop;
const global = createPool(handler, shop.ApplicationRecord);
const sharded = createPool(handler, shop.ShardRecord);
const place = async () => (await sharded.query(`SELECT ${PLACE}`)).rows[0].place;
const byHeader = () =>
  shardSelector(handler, { resolve: fromHeader('X-Tenant'), skip: ({ url }) => url === '/health' });
const as = (tenant: string) => ({ headers: { 'x-tenant': tenant } });

describe.each(SERVERS)('on %s', (_name, serve) => {
  it("keeps each request on its tenant's shard, under a lock", async () => {
    const url = await serve([byHeader()], async () => [
      await place(),
      await connectedTo({ shard: 'one' }, () => 'allowed').catch((error) => error.name),
    ]);
    const get = async (tenant: string) => (await fetch(url, as(tenant))).json();

    expect(await Promise.all([get('one'), get('two')])).toEqual([
      ['shard_one', 'allowed'],
      ['shard_two', 'ShardSwapProhibitedError'],
    ]);
  });

  it('answers 400 and 404 by itself, and names no shard', async () => {
    const route = jest.fn(() => currentShard() ?? 'none');
    const url = await serve([byHeader()], route);
    const refused = [
      await fetch(url),
      await fetch(url, as('tree')),
      await fetch(url, as('constructor')),
    ];

    expect(refused.map(({ status }) => status)).toEqual([400, 404, 404]);
    expect(await refused[1]?.json()).toEqual({
      statusCode: 404,
      error: 'Not Found',
      message: 'There is no such tenant.',
    });
    expect(route).not.toHaveBeenCalled();
    expect(await (await fetch(`${url}/health`)).json()).toBe('none');
  });

  it('lets the resolver query a global table, and stops when it throws', async () => {
    await shop.query('primary', "INSERT INTO users VALUES (7, 'two')");
    const resolve = async ({ url }: { url?: string }) =>
      (await global.query('SELECT name FROM users WHERE id = $1', [url?.slice(1)])).rows[0]?.name ??
      false;
    const url = await serve([shardSelector(handler, { resolve })], place);

    expect(await (await fetch(`${url}/7`)).json()).toBe('shard_two');
    expect([(await fetch(`${url}/8`)).status, (await fetch(`${url}/x`)).status]).toEqual([
      404, 500,
    ]);
  });

  it('keeps the context through a slow body, and never across a kept-alive socket', async () => {
    const selectors = [byHeader(), databaseSelector(handler, { secret: 's' })];
    const url = await serve(selectors, (request) => [
      currentShard(),
      currentRole(),
      request.socket.remotePort,
    ]);
    const agent = new Agent({ keepAlive: true, maxSockets: 1 });
    const ask = async (method: string, path: string, tenant: string) => {
      const request = send(url + path, {
        agent,
        method,
        headers: { 'x-tenant': tenant, 'content-type': 'application/json' },
      });
      const answered = once(request, 'response');
      if (method === 'POST') await new Promise((resolve) => request.write('{"a":', resolve));
      request.end(method === 'POST' ? '1}' : undefined);
      return JSON.parse(await text((await answered)[0]));
    };

    const first = await ask('POST', '/', 'one');
    expect([first, await ask('GET', '/health', 'one'), await ask('POST', '/', 'two')]).toEqual([
      ['one', 'writing', first[2]],
      [null, 'reading', first[2]],
      ['two', 'writing', first[2]],
    ]);
  });
});

it("keeps the context in the request's and the response's events", async () => {
  const [entered, closed] = [gate(), gate()];
  const seen: unknown[] = [];
  const selector = byHeader();
  const url = await listen((request, response) =>
    selector(request, response, () => {
      entered.open();
      response.on('close', () => (seen.push(currentShard()), closed.open()));
      request.resume().on('end', () => (seen.push(currentShard()), response.end()));
    }),
  );
  const request = send(url, { method: 'POST', ...as('two') });
  request.write('slow');
  await entered.opened;
  request.end();
  await closed.opened;

  expect(seen).toEqual(['two', 'two']);
});

it("restores a request's context after middleware that calls back in another's", async () => {
  let inFirst: ((next: () => void) => void) | undefined;
  const shared = (_request: unknown, _response: unknown, next: () => void) =>
    (inFirst ??= AsyncResource.bind((go: () => void) => go()))(next);
  const url = await listen(
    express().use(
      byHeader(),
      shared,
      restoreContext(),
      async (_request, response) => void response.json(await place()),
    ),
  );
  const get = async (tenant: string) => (await fetch(url, as(tenant))).json();

  expect([await get('one'), await get('two')]).toEqual(['shard_one', 'shard_two']);
});

it('answers for our errors without naming a shard', async () => {
  expect(answerTo(await place().catch((error) => error))).toEqual({
    status: 400,
    headers: {},
    body: { statusCode: 400, error: 'Bad Request', message: 'The request names no tenant.' },
  });
  expect(answerTo(new Error('theirs'))).toBeUndefined();
});

it('takes a key, and refuses one that no shard holds', async () => {
  const shards = { one: { writing: 'shard_one' }, two: { writing: 'shard_two' } };
  const Keyed = ConnectsTo({ shards, shardBy: byList({ acme: 'two' }) })(class {});
  const own = shop.newHandler();
  const pool = createPool(own, Keyed);
  const selector = shardSelector(own, {
    resolve: (request) => ({ key: fromHeader('x-tenant')(request) }),
  });
  const url = await SERVERS[0]![1](
    [selector],
    async () => (await pool.query(`SELECT ${PLACE}`)).rows,
  );

  expect(await (await fetch(url, as('acme'))).json()).toEqual([{ place: 'shard_two' }]);
  expect([(await fetch(url, as('other'))).status, (await fetch(url)).status]).toEqual([404, 400]);
});

it('keeps the context through an upload', async () => {
  const app = express().use(byHeader(), multer().single('file'), async (request, response) => {
    response.json([request.file?.size, await place()]);
  });
  const body = new FormData();
  body.set('file', new Blob([Buffer.alloc(500_000)]));

  expect(
    await (await fetch(await listen(app), { method: 'POST', body, ...as('two') })).json(),
  ).toEqual([500_000, 'shard_two']);
});

it('does not go on after a failure if next takes no error', async () => {
  const warn = jest.spyOn(process, 'emitWarning').mockImplementation(() => {});
  const selector = shardSelector(handler, { resolve: () => Promise.reject(new Error('down')) });
  const url = await listen((request, response) =>
    selector(request, response, () => response.end('went on')),
  );

  expect((await fetch(url)).status).toBe(500);
  expect(warn).toHaveBeenCalledTimes(1);
  warn.mockRestore();
});

it('can leave the shard unlocked, and choose for one class', async () => {
  const selector = shardSelector(handler, {
    resolve: () => 'one',
    lock: false,
    for: shop.ShardRecord,
  });
  const url = await SERVERS[0]![1]([selector], async () => [
    currentShard(),
    await place(),
    await connectedTo({ shard: 'two' }, place),
  ]);

  expect(await (await fetch(url)).json()).toEqual([null, 'shard_one', 'shard_two']);
});

it.each([
  [fromSubdomain('example.com'), { headers: { host: 'Acme.Example.com.:8080' } }, 'acme'],
  [fromSubdomain('example.com'), { headers: { host: 'example.com' } }, undefined],
  [fromSubdomain('example.com'), { headers: { host: 'acme.notexample.com' } }, undefined],
  [fromPath(), { headers: {}, url: '/acme?x=/y' }, 'acme'],
  [fromPath('/t'), { headers: {}, url: '/t/a%20b/orders' }, 'a b'],
  [fromPath('/t'), { headers: {}, url: '/tenants/acme' }, undefined],
  [fromPath('/t/'), { headers: {}, url: '/t/%zz' }, undefined],
  [fromCookie('tenant'), { headers: { cookie: 'a=1; tenant=acme' } }, 'acme'],
  [fromCookie('toString'), { headers: {} }, undefined],
])('resolves case %# from a request', (resolve, request, shard) => {
  expect(resolve(request)).toBe(shard);
});
