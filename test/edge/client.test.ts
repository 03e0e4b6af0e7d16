import type { RequestListener } from 'node:http';
import { inspect } from 'node:util';
import { expect, it } from '@jest/globals';
import {
  byDirectory,
  ConfigurationError,
  connectedTo,
  ConnectionNotDefinedError,
  DatabaseUnavailableError,
  WrongShardError,
  type ByDirectoryOptions,
} from 'connects-to';
import { createTenant } from 'connects-to/tasks';
import { until } from '../support/until';
import { TOKEN, useServing } from './serving';

const { app, prefix, newProcess, serve, listen, placed, queryIn } = useServing();

const client = (url: string, options: ByDirectoryOptions = {}) =>
  newProcess({ database: undefined, url, token: TOKEN, ...options });
const shown = (value: unknown) => inspect(value, { depth: Infinity, showHidden: true });
const failureOf = (work: Promise<unknown>) => work.catch((error: unknown) => error);
const SIGNED = { 'connects-to-directory': '1' };

it('places and routes as a directory of its own does', async () => {
  for (const shard of ['shard_1', 'shard_2'])
    await app.query(shard, 'CREATE TABLE orders (id int)');
  const { directory, pool } = client((await serve()).url);
  await expect(directory.locate('..')).rejects.toThrow(ConnectionNotDefinedError);

  await directory.place('..', { shard: 'two' });
  await connectedTo({ key: '..' }, () => pool.query('INSERT INTO orders VALUES (1)'));

  expect([await app.ids('shard_1', 'orders'), await app.ids('shard_2', 'orders')]).toEqual([
    [],
    [1],
  ]);
  expect(await directory.place('a+b &c')).toBe('one');
  expect(await directory.list({ after: '..' })).toEqual([{ key: 'a+b &c', shard: 'one' }]);
  expect(await directory.shards()).toMatchObject([
    { name: 'one', keys: 1 },
    { name: 'two', keys: 1 },
  ]);
  await expect(directory.place('..', { shard: 'one' })).rejects.toThrow(WrongShardError);
  await expect(directory.remove('..')).rejects.toThrow('remove is not offered over HTTP');
  expect(await placed()).toEqual({ '..': 'two', 'a+b &c': 'one' });
});

it('reaches a database that was made after it started', async () => {
  const owner = newProcess();
  const { pool } = client((await serve({}, owner)).url);
  app.add(1, 'CREATE TABLE orders (id int)');
  await createTenant(owner.handler, owner.Tenant, 'acme', { template: 'shard_2', root: app.root });

  await connectedTo({ key: 'acme' }, () => pool.query('INSERT INTO orders VALUES (1)'));

  expect(await queryIn(`${prefix}_acme`, 'TABLE orders')).toEqual([{ id: 1 }]);
});

it('trusts an entry for ttl, and for longer while the server is down', async () => {
  const server = await serve();
  const [patient, eager] = [client(server.url).directory, client(server.url, { ttl: 0 }).directory];
  await server.directory.place('acme', { shard: 'one' });
  expect([await patient.locate('acme'), await eager.locate('acme')]).toEqual(['one', 'one']);

  await app.query('primary', "UPDATE connects_to.keys SET shard = 'two'");
  await until(async () => (await eager.locate('acme')) === 'two');
  expect(await patient.locate('acme')).toBe('one');

  await server.close();
  await expect(eager.locate('new')).rejects.toThrow(DatabaseUnavailableError);
  expect(await eager.locate('acme')).toBe('two');
});

it('gives up on a silent server, and says that a placement may have happened', async () => {
  const url = await listen((request, response) => {
    if (request.url === '/v1/install') response.writeHead(200, SIGNED).end('{}');
    if (request.url === '/v1/lookup') response.writeHead(200, SIGNED).write('{');
  });
  const { directory } = client(url, { timeout: 0.5 });

  expect(
    await Promise.all([directory.locate('a'), directory.place('a')].map(failureOf)),
  ).toMatchObject(
    [false, true].map((outcomeUnknown) => ({
      code: 'DATABASE_UNAVAILABLE',
      message: expect.stringContaining('did not answer within 0.5 s'),
      outcomeUnknown,
    })),
  );
});

it('asks again when a kept socket turns out to be closed', async () => {
  const used = new Set<object>();
  const url = await listen(({ socket }, response) => {
    if (used.has(socket)) return void socket.destroy();
    used.add(socket);
    response.writeHead(200, SIGNED).end('{"ttl":10,"entries":[{"shard":"one"}]}');
  });
  const { directory } = client(url);

  expect([await directory.locate('a'), await directory.locate('b')]).toEqual(['one', 'one']);
});

it.each<[string, RequestListener]>([
  ['a 404', (_, response) => response.writeHead(404).end()],
  ['a redirect', (_, response) => response.writeHead(307, { location: '/moved' }).end()],
  [
    'an echo',
    ({ headers }, response) => response.writeHead(200, SIGNED).end(headers.authorization),
  ],
  ['a short list', (_, response) => response.writeHead(200, SIGNED).end('{"ttl":1,"entries":[]}')],
  ['no HTTP', ({ socket, headers }) => socket.end(`${headers.authorization}\r\n\r\n`)],
])('takes %s for an outage, and shows no token', async (_, listener) => {
  const paths: unknown[] = [];
  const url = await listen((request, response) => {
    paths.push(request.url);
    listener(request, response);
  });
  const asking = client(`${url}/directory`);

  const error = await failureOf(asking.directory.locate('acme'));

  expect(error).toBeInstanceOf(DatabaseUnavailableError);
  expect(paths).toEqual(['/directory/v1/lookup']);
  expect(shown([error, asking])).not.toContain(TOKEN);
});

it('names a wrong token or kind as a setting to mend', async () => {
  const { url } = await serve();
  for (const options of [{ token: `${TOKEN}-old` }, { kind: 'users' }]) {
    const error = await failureOf(client(url, options).directory.locate('acme'));

    expect(error).toBeInstanceOf(ConfigurationError);
    expect(String(error)).toContain(Object.keys(options)[0]);
    expect(shown(error)).not.toContain(TOKEN);
  }
});

it('refuses bad options without showing them', async () => {
  const url = 'http://directory.invalid';
  for (const options of [
    { url: `http://user:${TOKEN}@directory.invalid` },
    { url: `${url}?token=${TOKEN}` },
    { url: TOKEN },
    { token: undefined },
    { token: `${TOKEN}\n` },
    { timeout: 0 },
    { database: 'primary' },
    { policy: () => 'one' },
  ]) {
    const error = await failureOf((async () => byDirectory({ url, token: TOKEN, ...options }))());

    expect(error).toBeInstanceOf(ConfigurationError);
    expect(shown(error)).not.toContain(TOKEN);
  }
});
