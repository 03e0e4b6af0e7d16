import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from '@jest/globals';
import { ConnectionHandler, DatabaseConfigurations } from 'connects-to';
import { collectMetrics } from 'connects-to/telemetry';
import { Registry } from 'prom-client';
import { useApps } from '../cli/app';
import { useDatabases } from '../support/databases';

const page = readFileSync(join(__dirname, '../../docs/deploying.md'), 'utf8');
const blockOf = (language: string) =>
  new RegExp(`^\`\`\`${language}\n([^]*?)^\`\`\``, 'm').exec(page)?.[1] ?? '';

const databases = useDatabases(['primary', 'shard_two']);
const newApp = useApps();

const COMPILED = {
  'dist/db.js': `const { ConnectionHandler, ConnectsTo, loadConfigurations } = require('connects-to');
    const shards = { one: { writing: 'primary', reading: 'replica' }, two: { writing: 'shard_two' } };
    const classes = [ConnectsTo({ shards })(class TenantRecord {})];
    exports.__esModule = true;
    exports.default = { handler: new ConnectionHandler(loadConfigurations()), classes };`,
  'dist/migrations/1700000000000-Timeouts.js': `exports.Timeouts1700000000000 = class Timeouts1700000000000 {
    async up(runner) {
      await runner.query("CREATE TABLE seen AS SELECT current_setting('statement_timeout') AS timeout");
      await runner.query("${/`(SET LOCAL .*?)`/.exec(page)?.[1]} = '1h'");
      await runner.query("INSERT INTO seen SELECT current_setting('statement_timeout')");
    }
  };`,
  'dist/migrations/1700000000000-Timeouts.d.ts': 'export declare class Timeouts1700000000000 {}',
  'dist/migrations/1700000000000-Timeouts.js.map': '{}',
};

it("migrates every writer of an image with no sources, by the page's file and commands", async () => {
  const app = newApp({ ...COMPILED, 'config/database.yml': blockOf('yaml') });
  const { username, host, port, database } = databases.replicaSettings('primary');
  Object.assign(app.env, {
    NODE_ENV: 'production',
    DATABASE_URL: databases.url('primary'),
    REPLICA_URL: `postgres://${username}@${host}:${port}/${database}`,
    SHARD_TWO_URL: databases.url('shard_two'),
  });
  const commands = blockOf('sh').trim().split('\n');
  expect(commands).toHaveLength(2);

  for (const command of commands) {
    expect(await app.ok(...command.replace('npx connects-to ', '').split(' '))).toMatch(/✓/);
  }

  for (const writer of ['primary', 'shard_two']) {
    const seen = await databases.query(writer, 'SELECT timeout FROM seen');
    expect(seen).toEqual([{ timeout: '0' }, { timeout: '1h' }]);
  }
}, 60_000);

const configurations = () =>
  new DatabaseConfigurations({ test: { primary: databases.settings('primary') } }, { env: 'test' });

it('gives the true defaults of the timeouts', () => {
  const [config] = configurations().configsFor();
  const rows = [...page.matchAll(/^\| `(\w+)` +\| (\d+) s /gm)];

  expect(Object.fromEntries(rows.map(([, name, seconds]) => [name, Number(seconds)]))).toEqual({
    checkout_timeout: config?.checkoutTimeout,
    connect_timeout: config?.connectTimeout,
    probe_timeout: config?.probeTimeout,
    max_lag: config?.maxLag,
  });
});

it('alerts only on metrics and labels that exist', async () => {
  const handler = new ConnectionHandler(configurations());
  const registry = new Registry();
  collectMetrics(handler, { registry });
  const rows = page.slice(page.indexOf('| Alert when')).split('\n').slice(2);
  const cells = rows.map((row) => row.split('|')[2] ?? '').join();
  const named = [...cells.matchAll(/`(\w+)(?:\{(\w+)=.*?\})?`/g)];
  await handler.close();

  expect(named.length).toBeGreaterThan(5);
  for (const [, name, label] of named) {
    expect(registry.getSingleMetric(`connects_to_${name}`)).toMatchObject({
      labelNames: expect.arrayContaining(label ? [label] : []),
    });
  }
});
