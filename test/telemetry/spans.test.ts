import { afterEach, expect, it, jest } from '@jest/globals';
import { context, SpanStatusCode, trace } from '@opentelemetry/api';
import { AsyncLocalStorageContextManager } from '@opentelemetry/context-async-hooks';
import {
  BasicTracerProvider,
  InMemorySpanExporter,
  SimpleSpanProcessor,
} from '@opentelemetry/sdk-trace-base';
import { connectedTo, ConnectionHandler, DatabaseConfigurations } from 'connects-to';
import { createPool } from 'connects-to/pg';
import { collectMetrics, traceQueries } from 'connects-to/telemetry';
import { portThatDiesInUse } from '../support/dying-replica';
import { useShop } from '../support/shop';

jest.mock('prom-client', () => {
  throw Object.assign(new Error('Cannot find module'), { code: 'MODULE_NOT_FOUND' });
});

const shop = useShop();
const pool = createPool(shop.handler, shop.ShardRecord);
const exporter = new InMemorySpanExporter();
const spanProcessors = [new SimpleSpanProcessor(exporter)];
trace.setGlobalTracerProvider(new BasicTracerProvider({ spanProcessors }));
context.setGlobalContextManager(new AsyncLocalStorageContextManager().enable());
afterEach(() => exporter.reset());

/** Gives the id of the request's span. */
function inRequest(work: () => Promise<unknown>): Promise<string> {
  return trace.getTracer('app').startActiveSpan('request', async (span) => {
    await work();
    span.end();
    return span.spanContext().spanId;
  });
}

it("puts each statement's route under its own caller's span", async () => {
  const tracing = traceQueries();
  const shards = ['one', 'two', 'one', 'two'];
  const parents = await Promise.all(
    shards.map((shard) => inRequest(() => connectedTo({ shard }, () => pool.query('SELECT 1')))),
  );
  tracing.stop();

  const childOf = (id: string): unknown =>
    exporter.getFinishedSpans().find((span) => span.parentSpanContext?.spanId === id)?.attributes;
  expect(parents.map(childOf)).toEqual(
    shards.map((shard) => ({
      'db.system.name': 'postgresql',
      'db.namespace': shop.settings(`shard_${shard}`).database,
      'db.query.summary': 'SELECT',
      'db.operation.name': 'SELECT',
      'server.address': shop.settings(`shard_${shard}`).host,
      'server.port': shop.settings(`shard_${shard}`).port,
      'connects_to.class': 'ShardRecord',
      'connects_to.role': 'writing',
      'connects_to.shard': shard,
      'connects_to.database': `shard_${shard}`,
      'connects_to.replica': false,
      'connects_to.reason': 'role',
    })),
  );
});

it('records a failure by its code, and the SQL when asked', async () => {
  const tracing = traceQueries({ sql: true });
  const failing = connectedTo({ shard: 'one' }, () => pool.query('SELECT $1::int', ['secret']));
  await expect(failing).rejects.toThrow('secret');
  tracing.stop();

  const [span] = exporter.getFinishedSpans();
  expect(span?.status).toEqual({ code: SpanStatusCode.ERROR });
  expect(span?.attributes).toMatchObject({
    'error.type': '22P02',
    'db.response.status_code': '22P02',
    'db.query.text': 'SELECT $1::int',
  });
});

it('names a span by its summary, with the replica and the schema that served it', async () => {
  const handler = shop.newHandler({ schemaSearchPath: 'public,other' });
  const { host, port, database } = shop.replicaSettings('primary');
  const tracing = traceQueries();
  await connectedTo({ role: 'reading' }, () =>
    createPool(handler, shop.ApplicationRecord).query("SELECT * FROM users WHERE name = 'secret'"),
  );
  tracing.stop();

  expect(exporter.getFinishedSpans()).toMatchObject([
    {
      name: 'SELECT users',
      attributes: {
        'db.namespace': `${database}|public`,
        'db.collection.name': 'users',
        'server.address': host,
        'server.port': port,
      },
    },
  ]);
});

it("names the host that answered, of an entry's several", async () => {
  const { host, port, ...rest } = shop.settings('primary');
  const hosts = {
    host: `${host},${host}`,
    port: `${shop.replicaSettings('primary').port},${port}`,
  };
  const primary = { ...rest, ...hosts, target_session_attrs: 'primary' };
  const test = { primary, primary_replica: shop.replicaSettings('primary') };
  const handler = new ConnectionHandler(new DatabaseConfigurations({ test }, { env: 'test' }));
  const tracing = traceQueries();
  await createPool(handler, shop.ApplicationRecord).query('SELECT');
  tracing.stop();
  await handler.close();

  expect(exporter.getFinishedSpans()).toMatchObject([
    { attributes: { 'server.address': host, 'server.port': port } },
  ]);
});

it("keeps the server's code beside this library's", async () => {
  const tracing = traceQueries();
  const writing = connectedTo({ shard: 'two', preventWrites: true }, () =>
    pool.query("SELECT add_row('users', 1)"),
  );
  await expect(writing).rejects.toMatchObject({ code: 'READ_ONLY' });
  tracing.stop();

  expect(exporter.getFinishedSpans()).toMatchObject([
    { attributes: { 'error.type': 'READ_ONLY', 'db.response.status_code': '25006' } },
  ]);
});

it("notes a retry on the caller's span", async () => {
  const replica = shop.replicaSettings('primary');
  const dead = { ...replica, port: await portThatDiesInUse(replica, 'primary_replica') };
  const test = { primary: shop.settings('primary'), primary_replica: dead };
  const handler = new ConnectionHandler(new DatabaseConfigurations({ test }, { env: 'test' }));
  const tracing = traceQueries();
  await inRequest(() =>
    connectedTo({ role: 'reading' }, () =>
      createPool(handler, shop.ApplicationRecord).query('SELECT'),
    ),
  );
  tracing.stop();
  await handler.close();

  expect(exporter.getFinishedSpans().at(-1)?.events).toMatchObject([
    { name: 'connects_to.retry', attributes: { 'connects_to.database': 'primary_replica' } },
  ]);
});

it('says what to install for metrics', () => {
  expect(() => collectMetrics(shop.handler)).toThrow('npm install prom-client');
});
