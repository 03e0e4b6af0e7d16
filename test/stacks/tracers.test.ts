import { fork } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, it } from '@jest/globals';
import { byDirectory, ConnectionHandler, ConnectsTo, DatabaseConfigurations } from 'connects-to';
import { createTenant } from 'connects-to/tasks';
import { generateClient } from '../../.ci/prisma-client';
import { startPgBouncer, type PgBouncer } from '../cluster/pgbouncer';
import { useDatabases } from '../support/databases';
import { installApp, INSTALLING_MS } from './install';

interface Span {
  id: string;
  parent?: string;
  name: string;
  request?: string;
  sql?: string;
  server: string;
  failed: boolean;
  attributes?: Record<string, unknown>;
}

interface Report {
  answers: Record<string, unknown>;
  /** How many statements the pool with `prepared_statements` has prepared. */
  plans: number;
  /** What reads that arrived together saw, with a pipeline and without. */
  crowds: { seen: string[]; hasShared: boolean }[];
  spans: Span[];
}

const databases = useDatabases(['app', 'tenants']);
const sink = createServer((request, response) =>
  request.resume().on('end', () => response.end('{}')),
);
let bouncer: PgBouncer;
let app: string;

function entries() {
  const small = { ...databases.settings('app'), max_connections: 2 };
  return {
    primary: small,
    replica: databases.replicaSettings('app'),
    bounced: {
      ...small,
      port: bouncer.port,
      pgbouncer: true,
      variables: { timezone: 'Asia/Tokyo' },
    },
    prepared: { ...small, max_connections: 1, prepared_statements: true },
    pipelined: { ...small, max_connections: 6 },
    apart: { ...small, max_connections: 6, pipeline: false },
    tenants: databases.settings('tenants'),
  };
}

beforeAll(async () => {
  app = await installApp('test/stacks/apps/tracers');
  await generateClient(join(app, 'schema.prisma'));
  await once(sink.listen(0, '127.0.0.1'), 'listening');
  bouncer = await startPgBouncer(databases.settings('app'));

  const handler = new ConnectionHandler(
    new DatabaseConfigurations({ test: entries() }, { env: 'test', vars: {} }),
  );
  @ConnectsTo({ shards: {}, shardBy: byDirectory({ database: 'primary' }) })
  abstract class TenantRecord {}
  await handler.directory(TenantRecord).install();
  const tenant = { template: 'tenants', schema: true, name: 'acme', root: app };
  await createTenant(handler, TenantRecord, 'acme', tenant);
  await handler.close();

  // A statement that lost its search path would land in public, and be seen.
  await databases.query('tenants', 'CREATE TABLE acme.items (id int); CREATE TABLE items (id int)');
  await databases.query(
    'app',
    `CREATE TABLE items (id int PRIMARY KEY); INSERT INTO items VALUES (0);
     CREATE FUNCTION add_item() RETURNS int LANGUAGE sql AS 'INSERT INTO items VALUES (-1) RETURNING id';
     CREATE VIEW adding AS SELECT add_item();
     CREATE VIEW guard AS SELECT current_setting('transaction_read_only')::bool AS guarded`,
  );
  await databases.caughtUp();
}, INSTALLING_MS);

afterAll(async () => {
  sink.close();
  await bouncer.stop();
});

async function run(program: string, agent: string, options: object): Promise<Report> {
  await databases.query('app', 'DELETE FROM items WHERE id <> 0');
  await databases.query('tenants', 'TRUNCATE items, acme.items');
  const { port } = sink.address() as AddressInfo;
  const env = {
    TRACER: JSON.stringify({ agent, options }),
    DATABASES: JSON.stringify(entries()),
    SINK: `127.0.0.1:${port}`,
    DD_TRACE_AGENT_URL: `http://127.0.0.1:${port}`,
    DD_DOGSTATSD_PORT: String(port),
    DD_INSTRUMENTATION_TELEMETRY_ENABLED: 'false',
    DD_REMOTE_CONFIGURATION_ENABLED: 'false',
    DD_CRASHTRACKING_ENABLED: 'false',
    DD_TRACE_STARTUP_LOGS: 'false',
  };
  const child = fork(program, { cwd: app, env, execArgv: [], silent: true, timeout: 100_000 });
  let report: unknown;
  let stderr = '';
  child.on('message', (message) => (report = message));
  child.stderr?.on('data', (chunk: Buffer) => (stderr += chunk.toString()));
  const [code] = (await once(child, 'close')) as [number | null];
  expect({ code, stderr }).toEqual({ code: 0, stderr: '' });
  return JSON.parse(JSON.stringify(report)) as Report;
}

/** The spans of pg under each request, as `VERB entry`, and with `!` for a failure. */
function statementsOf({ spans }: Report): Record<string, string[]> {
  const requestOf = (span: Span | undefined): string =>
    span ? (span.request ?? requestOf(spans.find(({ id }) => id === span.parent))) : 'no request';
  const found: Record<string, string[]> = {};
  for (const span of spans.filter(({ sql }) => sql)) {
    const entry = Object.entries(entries()).find(
      ([, { host, port, database }]) => span.server === `${host}:${port}/${database}`,
    );
    const line = `${span.sql?.split(' ')[0]} ${entry?.[0] ?? span.server}${span.failed ? '!' : ''}`;
    (found[requestOf(span)] ??= []).push(line);
  }
  return found;
}

const [SELECT, INSERT, COMMIT] = ['SELECT primary', 'INSERT primary', 'COMMIT primary'];
const SEED = [{ id: 0 }];

type Expected = Record<string, [answer: unknown, statements: string[]]>;

const ofAdapter = (name: string, base: number): Expected => ({
  [`${name} alone`]: [[{ id: base + 1 }], [INSERT, SELECT]],
  [`${name} replica`]: [SEED, ['SELECT replica']],
  [`${name} read-only`]: ['READ_ONLY', [`${SELECT}!`]],
  [`${name} transaction`]: [
    ['undone', [{ id: base + 2 }]],
    [INSERT, INSERT, SELECT, COMMIT],
  ],
  [`${name} rollback`]: ['undone', [INSERT, 'ROLLBACK primary']],
  [`${name} tenant`]: ['done', ['INSERT tenants']],
  [`${name} pgbouncer`]: [[{ zone: 'Asia/Tokyo' }], ['SELECT bounced']],
  [`${name} prepared`]: [
    [SEED, SEED, SEED],
    [SELECT, SELECT, SELECT],
  ],
});

const EXPECTED: Expected = {
  ...ofAdapter('pg', 10),
  ...ofAdapter('typeorm', 20),
  ...ofAdapter('prisma', 30),
  named: [
    [[{ n: 1 }], [{ n: 2 }], [{ n: 3 }]],
    [SELECT, SELECT, SELECT],
  ],
  stream: [[{ n: 1 }, { n: 2 }], [SELECT]],
  'read-only stream': ['READ_ONLY', [`${SELECT}!`]],
  'typeorm stream': [[{ item_id: 0 }], [SELECT]],
  copy: ['7\n', ['COPY primary', 'COPY primary']],
  'queued in a transaction': [[SEED, SEED], [COMMIT]],
  server: [expect.anything(), [SELECT]],
};

const expected = (part: 0 | 1) =>
  Object.fromEntries(Object.entries(EXPECTED).map(([name, both]) => [name, both[part]]));

const NO_COMMENT = /^SELECT .* AS name$/;
const REPORTING = { enhancedDatabaseReporting: true, requireParentSpan: true, hooks: true };
const COMMENTS = { addSqlCommenterCommentToQueries: true };
const PROPAGATION = { enableTraceContextPropagation: true };

describe.each<[agent: string, options: Record<string, unknown>, sent: RegExp]>([
  ['datadog', {}, NO_COMMENT],
  ['datadog', { dbmPropagationMode: 'service' }, /^\/\*dddb='app_.*\*\/ SELECT/],
  ['datadog', { dbmPropagationMode: 'full' }, /^\/\*dddb='app_.*traceparent=.*\*\/ SELECT/],
  ['openTelemetry', {}, NO_COMMENT],
  ['openTelemetry', COMMENTS, / \/\*traceparent=.*\*\/$/],
  ['openTelemetry', PROPAGATION, NO_COMMENT],
  ['openTelemetry', { ...REPORTING, ...COMMENTS, ...PROPAGATION }, / \/\*traceparent=.*\*\/$/],
  ['sentry', {}, NO_COMMENT],
])('under %s with %j', (agent, options, sent) => {
  let report: Report;
  beforeAll(async () => {
    report = await run('adapters.js', agent, options);
  });

  it('every adapter gets its answer, and every guard holds', async () => {
    expect(report.answers).toEqual(expected(0));
    expect(await databases.ids('app', 'items')).toEqual([0, 7, 11, 12, 21, 22, 31, 32]);
    expect(await databases.ids('tenants', 'acme.items')).toEqual([15, 25, 35]);
    expect(await databases.ids('tenants', 'public.items')).toEqual([]);
  });

  it("each statement has one span, with its server and under its caller's, and nothing else has", () => {
    const others = { first: [SELECT], second: [SELECT], plans: [SELECT] };
    const all = Object.entries(statementsOf(report));

    expect(Object.fromEntries(all.filter(([name]) => !name.startsWith('crowd')))).toEqual({
      ...expected(1),
      ...others,
    });
    expect(report.spans.filter(({ name }) => /^pg(-pool)?\.(connect|pool)/.test(name))).toEqual([]);
    expect(report.spans.filter(({ parent, request }) => !parent && !request)).toEqual([]);
  });

  it('reads that arrive together keep their own variables and spans, with a pipeline or none', () => {
    const found = statementsOf(report);
    const requests = report.spans.flatMap(({ request }) =>
      request?.startsWith('crowd ') ? [request] : [],
    );
    // On a busy machine, a read may be retried because the one ahead of it stalled.
    const answered = requests.map((name) => found[name]?.filter((line) => line !== `${SELECT}!`));

    expect(report.crowds).toEqual([
      { seen: ['1,2,3,4,5,6'], hasShared: true },
      { seen: ['1,2,3,4,5,6'], hasShared: false },
    ]);
    expect(requests.length).toBe(120);
    expect(answered).toEqual(requests.map(() => [SELECT]));
  });

  it("the agent's options take effect", () => {
    const traceparent = 'enableTraceContextPropagation' in options ? /^00-/ : /^(?!00-)/;
    const span = report.spans.find(({ sql }) => sql === 'SELECT $1::int AS n');
    const hooked = { asked: span?.sql, rows: 1, 'db.postgresql.values': ['1'] };

    expect(report.answers.server).toEqual([
      { sql: expect.stringMatching(sent), name: expect.stringMatching(traceparent) },
    ]);
    expect({ ...span?.attributes }).toMatchObject('hooks' in options ? hooked : {});
    // A text with a trace's id never comes twice.
    expect(report.plans).toBe(sent.source.includes('traceparent') ? 0 : 3);
  });
});

it('serves a NestJS app with TypeORM under dd-trace', async () => {
  const report = await run('nest.js', 'datadog', { dbmPropagationMode: 'full' });

  expect(report.answers).toEqual({ listed: SEED, created: { id: 1 } });
  expect(await databases.ids('app', 'items')).toEqual([0, 1]);
  expect(statementsOf(report)).toEqual({
    'GET /items': ['SELECT replica'],
    'POST /items': [INSERT, COMMIT],
  });
});
