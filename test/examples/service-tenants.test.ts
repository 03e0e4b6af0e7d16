import { afterAll, beforeAll, describe, expect, it } from '@jest/globals';
import { startServers, type Servers, type Shard } from '../../examples/service/local/servers';
import { until } from '../support/until';
import { ServiceProcess } from './service-process';
import { planVisits, RESOURCES, type Visit } from './service-traffic';

const SLOW = 300_000;
// Two cold processes under a burst, on a busy machine, can outlast the default deadlines.
const PATIENT = 'checkout_timeout=60&connect_timeout=60&probe_timeout=60';
const SHARDS = ['one', 'two'] as const;
const TENANTS = Array.from({ length: 20 }, (_, n) => `tenant-${n}`);
const shardOf = (tenant: string): Shard => (TENANTS.indexOf(tenant) % 2 === 0 ? 'one' : 'two');

interface Row {
  id: number;
  tenant: string;
  server: string;
}

let servers: Servers;

beforeAll(async () => {
  servers = await startServers(Object.fromEntries(TENANTS.map((name) => [name, shardOf(name)])));
}, SLOW);
afterAll(() => servers.stop());

function useTwoApps(): Record<0 | 1, ServiceProcess> {
  const apps = {} as Record<0 | 1, ServiceProcess>;
  const start = () =>
    new ServiceProcess(process.execPath, ['-r', './.ci/register.js', 'examples/service/main.ts'], {
      ...Object.fromEntries(
        Object.entries(servers.urls).map(([name, url]) => [name, `${url}?${PATIENT}`]),
      ),
      TOKEN_SECRET: 'one secret for both',
      // Longer than any run, so that nothing here depends on the clock.
      TOKEN_DELAY: '3600',
      NO_COLOR: '1',
    });
  beforeAll(async () => {
    Object.assign(apps, [start(), start()]);
    await Promise.all(Object.values(apps).map((app) => app.printed('Listening')));
  }, SLOW);
  afterAll(() => Promise.all(Object.values(apps).map((app) => app.stop('SIGKILL'))));
  return apps;
}

/** Every row that a shard's writer holds, through a connection that the apps know nothing of. */
async function rowsOn(shard: Shard, database?: string): Promise<string[]> {
  const { writer, name } = servers.shards[shard];
  const rows = await writer.query<{ row: string }>(
    `SELECT '/orders ' || tenant || ': ' || item AS row FROM order_rows
     UNION ALL SELECT '/notes ' || tenant || ': ' || text FROM note_rows`,
    [],
    database ?? name,
  );
  return rows.map(({ row }) => row).toSorted();
}

describe('two processes of the service', () => {
  const apps = useTwoApps();
  const headers = { 'x-tenant': 'tenant-0' };

  describe('with replay paused', () => {
    const onReplica = (sql: string) => servers.shards.one.replica.query(sql);
    beforeAll(async () => {
      await onReplica('SELECT pg_wal_replay_pause()');
      await until(async () => {
        const [row] = await onReplica('SELECT pg_get_wal_replay_pause_state() AS state');
        return row?.state === 'paused';
      });
    });
    afterAll(() => onReplica('SELECT pg_wal_replay_resume()'));

    it.each(RESOURCES)(
      "honour each other's cookie and header for $path, while other clients stay on the replica",
      async ({ path, field }) => {
        for (const [first, second] of [
          [apps[0], apps[1]],
          [apps[1], apps[0]],
        ] as const) {
          const written = await first.request<Row>(path, headers, { [field]: 'fresh' });
          const { body, cookie = '', token = '' } = written;
          const read = (more = {}) => second.request(`${path}/${body.id}`, { ...headers, ...more });

          expect(body.server).toBe('shard_one (writer)');
          expect((await read({ cookie })).body).toEqual(body);
          expect((await read({ 'connects-to-token': token })).body).toEqual(body);
          expect((await read()).status).toBe(404);
        }
      },
    );

    it('run a job that finds the order which its request wrote', async () => {
      await apps[0].request('/orders', headers, { item: 'a job' });

      await until(async () => (await rowsOn('one')).includes('/notes tenant-0: Receipt for a job'));
    });
  });

  it('refuse a request that names no tenant', async () => {
    expect((await apps[0].request('/orders', {})).status).toBe(400);
  });

  it('set no cookie for a POST that wrote nothing', async () => {
    expect(await apps[0].request('/notes', headers, {})).toMatchObject({
      status: 400,
      cookie: undefined,
    });
  });

  it('let a request choose its own shard again', async () => {
    expect((await apps[0].request('/orders/on/one', headers)).status).toBe(200);
  });

  it('keep an idle socket open for longer than a minute', async () => {
    const response = await fetch(`${apps[0].url}/tenants`);
    await response.arrayBuffer();

    expect(response.headers.get('keep-alive')).toBe('timeout=75');
  });

  describe('after a sign-up', () => {
    const signUp = (app: 0 | 1, body: object) =>
      apps[app].request<{ shard: string }>('/tenants', {}, body);
    const list = (app: 0 | 1, tenant: string) =>
      apps[app].request<Row[]>('/orders', { 'x-tenant': tenant });
    const rowsOf = async (tenant: string, shard: Shard, database?: string) =>
      (await rowsOn(shard, database)).filter((row) => row.includes(` ${tenant}: `));
    const ownDatabases = async (tenant: string) =>
      await servers.shards.two.writer.query(
        'SELECT datname FROM pg_database WHERE starts_with(datname, $1)',
        [`own_${tenant}`],
      );

    /** Signs up through one process, and at once uses both ORMs through the other. */
    async function signUpAndWrite(name: string, ownDatabase: boolean) {
      // A process that has just refused the name must not remember that.
      expect((await list(1, name)).status).toBe(404);
      const { status, body } = await signUp(0, { name, ownDatabase });
      expect(status).toBe(201);

      expect(await list(1, name)).toMatchObject({ status: 200, body: [] });
      await apps[1].request('/notes', { 'x-tenant': name }, { text: 'hello' });
      await apps[1].request('/orders', { 'x-tenant': name }, { item: 'a pen' });
      await apps[0].request('/notes', { 'x-tenant': name }, { text: 'hello again' });
      const rows = [
        `/notes ${name}: Receipt for a pen`,
        `/notes ${name}: hello`,
        `/notes ${name}: hello again`,
        `/orders ${name}: a pen`,
      ];
      return { shard: body.shard, rows };
    }

    it('both serve new tenants at once, spread over the shards', async () => {
      const used: string[] = [];
      for (const name of ['hooli', 'wonka']) {
        const { shard, rows } = await signUpAndWrite(name, false);
        used.push(shard);

        await until(async () => (await rowsOf(name, shard as Shard)).length === rows.length);
        for (const one of SHARDS)
          expect(await rowsOf(name, one)).toEqual(one === shard ? rows : []);
        expect(await ownDatabases(name)).toEqual([]);
      }
      expect(used.toSorted()).toEqual(SHARDS);
    });

    it("both serve a tenant's own database at once, and read its replica", async () => {
      const { shard, rows } = await signUpAndWrite('umbrella', true);

      expect(shard).toBe('own_umbrella');
      await until(async () => (await rowsOn('two', shard)).length === rows.length);
      expect(await rowsOn('two', shard)).toEqual(rows);
      for (const one of SHARDS) expect(await rowsOf('umbrella', one)).toEqual([]);
      await servers.caughtUp();
      expect((await list(1, 'umbrella')).body).toMatchObject([
        { item: 'a pen', server: 'own_umbrella (replica)' },
      ]);
    });

    it('give a name that several want at once to one of them, with what it asked for', async () => {
      const wishes = [true, true, false, false];
      const answers = await Promise.all(
        wishes.map((ownDatabase, n) =>
          signUp(n % 2 === 0 ? 0 : 1, { name: 'soylent', ownDatabase }),
        ),
      );

      expect(answers.map(({ status }) => status).toSorted((a, b) => a - b)).toEqual([
        201, 409, 409, 409,
      ]);
      const wantedOwn = wishes[answers.findIndex(({ status }) => status === 201)];
      expect(await ownDatabases('soylent')).toEqual(wantedOwn ? [{ datname: 'own_soylent' }] : []);
    });

    it('leave the name free if its database could not be made', async () => {
      const { writer } = servers.shards.two;
      await writer.query('CREATE DATABASE own_stark');

      expect((await signUp(0, { name: 'stark', ownDatabase: true })).status).toBe(500);
      expect((await list(1, 'stark')).status).toBe(404);
      expect((await signUp(1, { name: 'stark' })).status).toBe(201);
    });

    it.each([{}, { name: 'Two Words' }, { name: 'fine', ownDatabase: 'yes' }])(
      'refuse the body %j',
      async (body) => {
        expect((await signUp(0, body)).status).toBe(400);
      },
    );
  });
});

describe('two processes under load', () => {
  const apps = useTwoApps();
  let sent = 0;

  function send<Body>(app: 0 | 1, ...request: Parameters<ServiceProcess['request']>) {
    sent++;
    return apps[app].request<Body>(...request);
  }

  async function write({ tenant, resource: { path, field }, app, text }: Visit) {
    const written = await send<Row>(app, path, { 'x-tenant': tenant }, { [field]: text });
    const server = `shard_${shardOf(tenant)} (writer)`;
    expect(written.body).toMatchObject({ tenant, [field]: text, server });
    return written;
  }

  const play: Record<Visit['kind'], (visit: Visit) => Promise<unknown>> = {
    async list({ tenant, resource: { path }, app }) {
      const { status, body, cookie } = await send<Row[]>(app, path, { 'x-tenant': tenant });
      expect({ status, cookie }).toEqual({ status: 200, cookie: undefined });
      expect(new Set(body.map((row) => `${row.tenant} on ${row.server}`))).toEqual(
        new Set([`${tenant} on shard_${shardOf(tenant)} (replica)`]),
      );
    },
    write,
    async 'write, then read'(visit) {
      const { tenant, resource, app } = visit;
      const { body, cookie = '' } = await write(visit);
      const path = `${resource.path}/${body.id}`;
      const read = await send(app === 0 ? 1 : 0, path, { 'x-tenant': tenant, cookie });
      // Replay is running, so either server of the shard may rightly answer.
      const server = expect.stringContaining(`shard_${shardOf(tenant)} `);
      expect(read.body).toEqual({ ...body, server });
    },
    async 'other shard'({ tenant, app }) {
      const other = shardOf(tenant) === 'one' ? 'two' : 'one';
      const { status, body } = await send(app, `/orders/on/${other}`, { 'x-tenant': tenant });
      expect(status).toBe(500);
      expect(JSON.stringify(body)).not.toMatch(/\b(one|two)\b|shard_/);
    },
    async 'no such tenant'({ tenant, resource: { path, field }, app, text }) {
      // A shard's own name must not pass for a tenant's.
      const { status } = await send(app, path, { 'x-tenant': shardOf(tenant) }, { [field]: text });
      expect(status).toBe(404);
    },
  };

  function rowsWrittenBy({ kind, tenant, resource: { path }, text }: Visit): string[] {
    if (kind !== 'write' && kind !== 'write, then read') return [];
    const receipts = path === '/orders' ? [`/notes ${tenant}: Receipt for ${text}`] : [];
    return [`${path} ${tenant}: ${text}`, ...receipts];
  }

  it(
    'keep 20 tenants apart over 5,000 mixed requests, 64 at once',
    async () => {
      const visits = planVisits(4, TENANTS, 5000);
      const before = { one: await rowsOn('one'), two: await rowsOn('two') };

      const queue = visits.values();
      await Promise.all(
        Array.from({ length: 64 }, async () => {
          for (const visit of queue) await play[visit.kind](visit);
        }),
      );
      // A process finishes its jobs before it ends.
      await Promise.all([apps[0].stop('SIGTERM'), apps[1].stop('SIGTERM')]);

      expect(sent).toBe(5000);
      for (const shard of SHARDS) {
        const written = visits.filter(({ tenant }) => shardOf(tenant) === shard);
        const expected = [...before[shard], ...written.flatMap(rowsWrittenBy)];
        expect(await rowsOn(shard)).toEqual(expected.toSorted());
      }
      const errors = (apps[0].output + apps[1].output).match(/\b\w+Error(?=:)/g);
      expect(new Set(errors)).toEqual(new Set(['ShardSwapProhibitedError']));
    },
    SLOW,
  );
});
