import { afterEach, expect, it } from '@jest/globals';
import { connectedTo, ConnectionHandler, ConnectsTo, DatabaseConfigurations } from 'connects-to';
import { createPool } from 'connects-to/pg';
import { collectMetrics, type MetricsOptions, type Subscription } from 'connects-to/telemetry';
import { Registry } from 'prom-client';
import { channels } from '../../src/pool/events';
import { portThatDiesInUse } from '../support/dying-replica';
import { useShop } from '../support/shop';
import { until } from '../support/until';

const shop = useShop();
const subscriptions: Subscription[] = [];
afterEach(() => {
  for (const subscription of subscriptions.splice(0)) subscription.stop();
});

function scraperOf(handler: ConnectionHandler, options?: MetricsOptions): () => Promise<string[]> {
  const registry = new Registry();
  subscriptions.push(collectMetrics(handler, { registry, ...options }));
  return async () =>
    (await registry.metrics())
      .split('\n')
      .filter((line) => line.startsWith('connects_to_'))
      .map((line) => line.slice('connects_to_'.length));
}

it('counts statements, errors, waits and connections', async () => {
  const handler = shop.newHandler({ maxConnections: 1 });
  const scrape = scraperOf(handler);
  const pool = createPool(handler, shop.ApplicationRecord);

  await connectedTo({ role: 'reading' }, () => pool.query('SELECT 1'));
  await expect(pool.query('SELECT 1 / 0')).rejects.toThrow('zero');
  const client = await pool.connect();
  await client.query('BEGIN; DELETE FROM users');
  const waiter = pool.query('SELECT 1');
  const lines = await scrape();
  client.release();
  await waiter;

  expect(lines).toEqual(
    expect.arrayContaining([
      'queries_total{class="ApplicationRecord",role="reading",reason="role"} 1',
      'query_duration_seconds_count{database="primary_replica",role="reading"} 1',
      'query_errors_total{database="primary",code="22012"} 1',
      'checkout_wait_seconds_count{database="primary_replica"} 1',
      'connection_events_total{database="primary",event="opened"} 1',
      'pool_connections{database="primary",state="busy"} 1',
      'pool_waiting{database="primary"} 1',
      'databases{database="primary",state="up"} 1',
    ]),
  );
  await until(async () => (await scrape()).some((line) => line.startsWith('replica_lag_seconds{')));
});

it('shows a dead replica, and the retry that it caused', async () => {
  const port = await portThatDiesInUse(shop.replicaSettings('primary'), 'primary_replica');
  const test = {
    primary: shop.settings('primary'),
    primary_replica: { ...shop.replicaSettings('primary'), port },
  };
  const handler = new ConnectionHandler(new DatabaseConfigurations({ test }, { env: 'test' }));
  const scrape = scraperOf(handler);
  const pool = createPool(handler, shop.ApplicationRecord);

  await connectedTo({ role: 'reading' }, () => pool.query('SELECT 1'));
  await until(async () => (await handler.health()).some(({ state }) => state === 'down'));
  const lines = await scrape();
  await handler.close();

  expect(lines).toEqual(
    expect.arrayContaining([
      'retries_total{database="primary_replica"} 1',
      'queries_total{class="ApplicationRecord",role="reading",reason="fallback"} 1',
      'databases{database="primary_replica",state="down"} 1',
      `state_changes_total{server="127.0.0.1:${port}",state="down"} 1`,
    ]),
  );
  expect(await scrape()).toContain('retries_total{database="primary_replica"} 1');
});

it('stays small with 10,000 tenants, and loses no count', async () => {
  const names = Array.from({ length: 10_000 }, (_, n) => `tenant_${n}`);
  const test = Object.fromEntries(names.map((name) => [name, shop.settings('primary')]));
  const shards = Object.fromEntries(names.map((name) => [name, { writing: name }]));
  const handler = new ConnectionHandler(
    new DatabaseConfigurations({ test }, { env: 'test', vars: {} }),
  );
  const pool = createPool(handler, ConnectsTo({ shards })(class Tenant {}));
  const scrape = scraperOf(handler);
  const grouped = scraperOf(handler, { databaseLabel: (name) => name.replace(/_\d+$/, '') });

  await connectedTo({ shard: 'tenant_0' }, () => pool.query('SELECT 1'));
  for (const name of names) {
    const route = { connectionClass: 'Tenant', role: 'writing', shard: name, database: name };
    const error = Object.assign(new Error('failed'), { code: 'P0001' });
    const event = { ...route, replica: false, reason: 'role', error } as const;
    channels.query.publish({ ...event, sql: '', durationMs: 1 });
    channels.checkout.publish({ ...event, waitMs: 1 });
    channels.retry.publish(event);
    channels.state.publish({ server: name, state: 'down', lagSeconds: undefined, error });
  }
  const [lines, few] = [await scrape(), await grouped()];
  await handler.close();

  expect(lines.length).toBeLessThan(2500);
  expect(lines).toContain('retries_total{database="other"} 9950');
  expect(lines).toContain('databases{database="other",state="up"} 9950');
  expect(few).toContain('databases{database="tenant",state="up"} 10000');
}, 120_000);

it('leaves the registry when stopped, and refuses to join it twice', () => {
  const registry = new Registry();
  const metrics = collectMetrics(shop.handler, { registry });

  expect(() => collectMetrics(shop.handler, { registry })).toThrow('already');
  metrics.stop();

  expect(registry.getMetricsAsArray()).toEqual([]);
  expect(channels.query.hasSubscribers).toBe(false);
});
