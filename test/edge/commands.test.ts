import { lstatSync, readdirSync, statSync, symlinkSync, chmodSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from '@jest/globals';
import { connectedTo } from 'connects-to';
import limit from 'p-limit';
import { stringify } from 'yaml';
import { useApps, type App } from '../cli/app';
import { until } from '../support/until';
import { startDocumented, type Setup } from './documented-proxies';
import { asHeader, BEARER, send, TOKEN, useServing } from './serving';

const { app: databases, entries, newProcess, listen, placed, atEnd } = useServing();
const apps = useApps();
const newApp = () =>
  apps({ 'config/database.yml': stringify({ development: entries() }), token: `${TOKEN}\n` });

const DATABASES = { one: 'shard_1', two: 'shard_2' };
const TENANTS = Array.from({ length: 20 }, (_, at) => `tenant${at}`);
const VISITS = 10;

async function serve(app: App, ...flags: string[]) {
  const { child, ended } = app.start('serve', '--port', '0', ...flags);
  const stop = () => (child.kill('SIGTERM'), ended);
  atEnd(stop);
  let printed = '';
  child.stdout?.on('data', (chunk: string) => (printed += chunk));
  const url = await until(async () => {
    if (child.exitCode !== null) throw new Error((await ended).stderr);
    return /Listening on (\S+)\n/.exec(printed)?.[1];
  });
  return { url, stop };
}

/** Each node writes to its own shard whatever it is sent, so only the proxy keeps tenants apart. */
async function startProxy(title: string, setup: Omit<Setup, 'servers'>, servers = {}) {
  const { pool } = newProcess();
  const node = (shard: string) =>
    listen(({ method, headers }, response) => {
      if (method === 'GET') return void response.end(shard);
      connectedTo({ shard }, () =>
        pool.query('INSERT INTO visits VALUES ($1)', [headers['x-tenant']]),
      ).then(
        () => response.end(shard),
        () => response.writeHead(500).end(),
      );
    });
  const nodes = { 3001: await node('one'), 3002: await node('two') };
  const proxy = await startDocumented(title, { ...setup, servers: { ...nodes, ...servers } });
  atEnd(() => proxy.stop());
  return `http://${proxy.host}:${proxy.port}`;
}

async function expectTenantsApart(
  url: string,
  headersOf: (tenant: string) => Record<string, string>,
) {
  for (const name of Object.values(DATABASES))
    await databases.query(name, 'CREATE TABLE visits (tenant text)');
  const turn = limit(32);
  const answers = await Promise.all(
    Array.from({ length: VISITS }, () => TENANTS)
      .flat()
      .map((tenant) =>
        turn(() => send(url, { method: 'POST', headers: headersOf(tenant), body: 'x' })),
      ),
  );

  expect(new Set(answers.map(({ status }) => status))).toEqual(new Set([200]));
  const homes = await placed();
  for (const [shard, name] of Object.entries(DATABASES)) {
    const own = TENANTS.filter((tenant) => homes[tenant] === shard);
    const rows = await databases.query(name, 'SELECT tenant, count(*)::int FROM visits GROUP BY 1');
    expect(own).toHaveLength(TENANTS.length / 2);
    expect(Object.fromEntries(rows.map(({ tenant, count }) => [tenant, count]))).toEqual(
      Object.fromEntries(own.map((tenant) => [tenant, VISITS])),
    );
  }
}

async function place(keys: string[]) {
  const { directory } = newProcess();
  await Promise.all(keys.map((key, at) => directory.place(key, { shard: at % 2 ? 'two' : 'one' })));
}

describe('serve', () => {
  it('listens on loopback, takes its names from flags, and ends well on SIGTERM', async () => {
    await place(['acme']);
    const app = newApp();
    app.env.CONNECTS_TO_TOKEN = TOKEN;
    const { url, stop } = await serve(
      app,
      '--name-header',
      'X-User',
      '--shard-header',
      'X-Home',
      '--cookie',
      'home',
    );

    const { headers } = await send(`${url}/v1/auth`, { headers: { ...BEARER, 'x-user': 'acme' } });

    expect(url).toMatch(/^http:\/\/127\.0\.0\.1:\d+$/);
    expect([headers['x-home'], headers['set-cookie']?.[0]]).toEqual([
      'one',
      expect.stringMatching(/^home=one;/),
    ]);
    expect(await app.json('serve', '--port', new URL(url).port)).toMatchObject({
      exit: 2,
      error: expect.stringMatching(/EADDRINUSE.*--port/),
    });
    expect(await stop()).toEqual({ code: 0, stdout: `Listening on ${url}\n`, stderr: '' });
  });

  it.each([
    [[], 'serve needs a token'],
    [['--token-file', TOKEN], '--token-file cannot be read'],
    [['--token', TOKEN, '--host', ''], '--host is empty'],
  ])('does not start with %j', async (flags, message) => {
    const app = newApp();
    delete app.env.CONNECTS_TO_TOKEN;
    const { code, stderr } = await app.run('serve', '--port', '0', ...flags);

    expect([code, stderr]).toEqual([2, expect.stringContaining(message)]);
    expect(stderr).not.toContain(TOKEN);
  });

  it("places nginx's users on their first visit, and keeps them apart under load", async () => {
    await newProcess().directory.install();
    const directory = await serve(newApp(), '--token-file', 'token', '--place');
    const users = [...TENANTS, 'absent'].map((name) => `${name}:{PLAIN}right\n`).join('');
    const edit = (text: string) => text.replace('YOUR_TOKEN', TOKEN);
    const url = await startProxy(
      'nginx auth_request',
      { files: { users }, edit },
      { 7432: directory.url },
    );
    const as = (name: string, password = 'right') => ({
      authorization: `Basic ${btoa(`${name}:${password}`)}`,
      'x-tenant': 'tenant0',
      'x-shard': 'one',
      cookie: 'shard=one',
    });

    await expectTenantsApart(url, as);

    const { headers, text } = await send(url, { headers: as('tenant1') });
    expect(headers['set-cookie']?.[0]).toContain(`shard=${text};`);
    expect((await send(url, { headers: as('absent', 'wrong') })).status).toBe(401);
    expect(await placed()).not.toHaveProperty('absent');
  });
});

describe('edge:export', () => {
  const PLAIN = [
    'default',
    'include',
    'hostnames',
    'volatile',
    '~^a',
    '~*',
    '\\',
    '\\~x',
    'a\\nb',
    'a"b',
    "a'b",
    'a;b',
    '{a}',
    '$host',
    'a,b',
    'a#b',
    '*.a',
    '.a',
    'zoë',
    'ZOË',
    '東京',
    'Case',
    'case',
    'A.(b)\\',
    'a.(b)\\',
    ...[46, 47, 1024].map((length) => 'k'.repeat(length)),
    '.'.repeat(1024),
  ];
  const SPACED = ['#a', 'a b', 'a\tb', 'x "one"; y'];
  /** No header can carry these, but the map that holds them must load. */
  const UNSENDABLE = ['line\nbreak two', 'return\r', ' padded '];
  const STRANGERS = [
    '',
    'a',
    'ab',
    'b.a',
    'CASE',
    'ax(b)\\',
    'x',
    'line',
    'break',
    'padded',
    'k'.repeat(48),
  ];

  it.each([
    { format: 'nginx', flags: [], keys: [...PLAIN, ...SPACED], others: UNSENDABLE },
    { format: 'haproxy', flags: [], keys: PLAIN, others: [] },
    { format: 'haproxy', flags: ['--hex'], keys: [...PLAIN, ...SPACED], others: UNSENDABLE },
  ])('lets $format $flags route awkward keys', async ({ format, flags, keys, others }) => {
    await place([...keys, ...others]);
    const map = await newApp().ok('edge:export', '--format', format, ...flags);
    const edit = (text: string) =>
      flags.length > 0 ? text.replace('map_str', 'hex,map_str') : text;
    const url = await startProxy(`${format} map`, { files: { 'tenants.map': map }, edit });

    const homes = await placed();
    const reached = [];
    for (const key of [...keys, ...STRANGERS]) {
      const { status, text } = await send(url, { headers: { 'x-tenant': asHeader(key) } });
      reached.push([key, status === 200 ? text : status]);
    }
    expect(reached).toEqual([
      ...keys.map((key) => [key, homes[key]]),
      ...STRANGERS.map((key) => [key, 404]),
    ]);
  });

  it.each(['nginx', 'haproxy'])('lets %s keep tenants apart under load', async (format) => {
    await place(TENANTS);
    const map = await newApp().ok('edge:export', '--format', format);
    const url = await startProxy(`${format} map`, { files: { 'tenants.map': map } });

    await expectTenantsApart(url, (tenant) => ({ 'x-tenant': tenant }));
  });

  it('replaces a file whole or not at all, past a page of keys', async () => {
    await place(['a b', 'k'.repeat(110)]);
    await databases.query(
      'primary',
      "INSERT INTO connects_to.keys (kind, key, shard) SELECT 'default', 'k' || n, 'two' FROM generate_series(1, 10000) n",
    );
    const app = newApp().write({ 'maps/real': 'old' });
    const [real, link] = [join(app.folder, 'maps/real'), join(app.folder, 'maps/link')];
    chmodSync(real, 0o640);
    symlinkSync(real, link);

    expect(await app.json('edge:export', '--format', 'haproxy', '-o', link)).toMatchObject({
      exit: 1,
      code: 'UNWRITABLE_MAP',
      error: expect.stringMatching(/"a b".*--hex/),
    });
    expect(app.read('maps/real')).toBe('old');

    expect(
      await app.json('edge:export', '--format', 'nginx', '--bucket-size', '128', '-o', link),
    ).toMatchObject({ keys: 10_002, patterns: 0 });
    expect([lstatSync(link).isSymbolicLink(), statSync(real).mode & 0o777]).toEqual([true, 0o640]);
    expect(readdirSync(join(app.folder, 'maps'))).toEqual(['link', 'real']);
    const url = await startProxy('nginx map', {
      files: { 'tenants.map': app.read('maps/real') },
      edit: (text) => text.replace('bucket_size 64', 'bucket_size 128'),
    });
    expect((await send(url, { headers: { 'x-tenant': 'k9999' } })).text).toBe('two');

    expect(await app.json('edge:export', '--format', 'nginx', '-o', 'none/map')).toMatchObject({
      exit: 2,
      code: 'CONFIGURATION',
    });
  });
});
