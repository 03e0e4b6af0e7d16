import { execFile, spawn, type ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { request as send, type IncomingMessage } from 'node:http';
import { createServer, type AddressInfo } from 'node:net';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { promisify } from 'node:util';
import { afterAll, beforeAll, beforeEach, expect, it } from '@jest/globals';
import { parse } from 'cookie';
import { startServer, type Server } from '../cluster';
import { until } from '../support/until';
import { installApp, INSTALLING_MS } from './install';

const TENANTS = ['acme', 'globex'];

let app: string;
let primary: Server;
let replica: Server;
let next: ChildProcess | undefined;
let port: number;

async function freePort(): Promise<number> {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address() as AddressInfo;
  await once(server.close(), 'close');
  return port;
}

// Apart from the build, so that each has its own time limit.
beforeAll(async () => {
  app = await installApp('examples/nextjs');
}, INSTALLING_MS);

beforeAll(async () => {
  primary = await startServer();
  const migration = readFileSync(join(app, 'prisma/migrations/0_notes/migration.sql'), 'utf8');
  for (const tenant of TENANTS) {
    await primary.query(`CREATE DATABASE ${tenant}`);
    await primary.query(migration, undefined, tenant);
  }
  replica = await primary.startReplica();

  // Prisma downloads its schema engine unless it is given one, though `generate` never runs it.
  const engine = join(app, 'no-schema-engine');
  writeFileSync(engine, '', { mode: 0o755 });
  const env = {
    ...process.env,
    NODE_ENV: 'production',
    NEXT_TELEMETRY_DISABLED: '1',
    // Next.js would otherwise ask the registry about compilers that the lockfile seems to lack.
    NEXT_IGNORE_INCORRECT_LOCKFILE: '1',
    CHECKPOINT_DISABLE: '1',
    PRISMA_SCHEMA_ENGINE_BINARY: engine,
    WRITER_URL: primary.url('').slice(0, -1),
    REPLICA_URL: replica.url('').slice(0, -1),
    TOKEN_SECRET: 'secret',
  };
  await promisify(execFile)('npm', ['run', 'build'], { cwd: app, env }).catch(
    (error: Error & { stdout: string }) => {
      throw new Error(error.message + error.stdout);
    },
  );

  port = await freePort();
  next = spawn(process.execPath, ['.next/standalone/server.js'], {
    cwd: app,
    env: { ...env, HOSTNAME: '127.0.0.1', PORT: String(port) },
    stdio: ['ignore', 'ignore', 'pipe'],
  });
  const log = text(next.stderr!);
  await until(async () => {
    if (next?.exitCode !== null) throw new Error(`Next.js has ended: ${await log}`);
    return await new Browser('acme').visit('/').catch(() => undefined);
  });
}, INSTALLING_MS);

beforeEach(async () => {
  for (const tenant of TENANTS) await primary.query('DELETE FROM notes', undefined, tenant);
  await replica.resumeReplay();
  await primary.caughtUp();
  await replica.pauseReplay();
});

afterAll(async () => {
  if (next?.kill('SIGKILL')) await once(next, 'exit');
  await primary?.destroy();
});

/** Keeps its cookies. It uses `node:http`, since `fetch` cannot choose a `Host`. */
class Browser {
  readonly #host: string;
  readonly #cookies = new Map<string, string>();

  constructor(tenant: string) {
    this.#host = `${tenant}.localhost`;
  }

  async visit(path: string, form?: [string, string][], own: Record<string, string> = {}) {
    const data = new FormData();
    for (const [name, value] of form ?? []) data.append(name, value);
    const encoded = form && new Response(data);
    const headers = {
      host: this.#host,
      origin: `http://${this.#host}`,
      cookie: [...this.#cookies.values()].join('; '),
      ...Object.fromEntries(encoded?.headers ?? []),
      ...own,
    };
    const body = await encoded?.text();
    const request = send({ host: '127.0.0.1', port, path, method: form ? 'POST' : 'GET', headers });
    const [response] = (await once(request.end(body), 'response')) as [IncomingMessage];
    for (const cookie of response.headers['set-cookie'] ?? []) {
      const [pair = ''] = cookie.split(';');
      this.#cookies.set(Object.keys(parse(pair)).join(), pair);
    }
    return { status: response.statusCode, body: await text(response) };
  }

  post(texts: string[], query = '') {
    return this.visit(`/api/notes${query}`, fieldsOf(texts));
  }

  /** Submits the page's form to its server action, as a browser with no script does. */
  async submit(texts: string[]) {
    return this.visit('/', [[`$ACTION_ID_${await this.actionId()}`, ''], ...fieldsOf(texts)]);
  }

  async actionId(): Promise<string> {
    return /name="\$ACTION_ID_(\w+)"/.exec((await this.visit('/')).body)![1]!;
  }

  async sees() {
    const [page, route] = await Promise.all([this.visit('/'), this.visit('/api/notes')]);
    return { page: itemsIn(page.body), route: JSON.parse(route.body) as string[] };
  }
}

const fieldsOf = (texts: string[]) => texts.map((one): [string, string] => ['text', one]);
const itemsIn = (html: string) => html.match(/(?<=<li>)[^<]*/g) ?? [];
const everywhere = (...notes: string[]) => ({ page: notes, route: notes });
const stored = async (tenant: string) =>
  (await primary.query('SELECT text FROM notes ORDER BY id', undefined, tenant)).map(
    (row) => row.text,
  );

it('keeps two tenants apart, in route handlers, actions and pages', async () => {
  const [acme, globex] = [new Browser('acme'), new Browser('globex')];
  await Promise.all([acme.post(['anvil']), globex.post(['globe'])]);
  await Promise.all([acme.submit(['axe']), globex.submit(['gear'])]);

  expect(await Promise.all(TENANTS.map(stored))).toEqual([
    ['anvil', 'axe'],
    ['globe', 'gear'],
  ]);
  expect(await Promise.all([acme.sees(), globex.sees()])).toEqual([
    everywhere('anvil', 'axe'),
    everywhere('globe', 'gear'),
  ]);
});

it.each([
  ['a route handler', (user: Browser) => user.post(['new']), 201],
  ['a route handler that redirects', (user: Browser) => user.post(['new'], '?redirect'), 303],
  ['a server action', (user: Browser) => user.submit(['new']), 200],
])('shows only its user what was just posted to %s', async (_, post, status) => {
  const user = new Browser('acme');

  expect((await post(user)).status).toBe(status);
  expect(await user.sees()).toEqual(everywhere('new'));
  expect(await new Browser('acme').sees()).toEqual(everywhere());
});

it("shows the new note in the page that comes in an action's own response", async () => {
  const user = new Browser('acme');
  expect(itemsIn((await user.submit(['first'])).body)).toEqual(['first']);

  // As React's client sends a form.
  const other = new Browser('acme');
  const form: [string, string][] = [
    ['1_text', 'second'],
    ['_1_text', 'second'],
    ['0', '["$K1"]'],
  ];
  const { body } = await other.visit('/', form, { 'next-action': await other.actionId() });
  expect(body).toContain('"children":"second"');
});

// Whichever of the two copies made the client, one of these runs in the other.
it('keeps nothing of a transaction that throws', async () => {
  const user = new Browser('acme');

  expect((await user.post(['route', ''])).status).toBe(422);
  expect((await user.submit(['action', ''])).status).toBe(500);
  expect(await stored('acme')).toEqual([]);
});

it('answers 404 for an unknown tenant, and names no shard', async () => {
  const stranger = new Browser('initech');
  const [page, route] = [await stranger.visit('/'), await stranger.visit('/api/notes')];

  expect([page.status, route.status]).toEqual([404, 404]);
  expect(page.body + route.body).not.toContain('globex');
});
