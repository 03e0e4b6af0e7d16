import { expect, it } from '@jest/globals';
import { ConnectionHandler, ConnectsTo } from 'connects-to';
import { createTenant, doctor, migrate, runScript } from 'connects-to/tasks';
import { useTenantApp } from './app';

const { app, prefix, newProcess, configurations, closing, queryIn } = useTenantApp();

it('lets doctor pass a template with no database, but no other entry that lacks one', async () => {
  app.add(1, 'CREATE TABLE orders (id int)');
  const absent = (name: string) => ({ ...app.settings('shard_2'), database: `${prefix}_${name}` });
  const more = {
    tenants: { ...absent('t'), migrations_paths: 'db/shards', database_tasks: false },
    tenants_replica: { ...absent('t'), replica: true },
    legacy: { ...absent('legacy'), database_tasks: false },
  };
  const options = { root: app.root, database: Object.keys(more) };
  const verdicts = async () =>
    (await doctor(configurations(more), options)).databases.map(({ ok }) => ok);
  expect(await verdicts()).toEqual([true, true, false]);

  const { handler, Tenant } = newProcess({}, more);
  await createTenant(handler, Tenant, 'acme', { template: 'legacy', root: app.root });

  expect(await verdicts()).toEqual([true, true, true]);
  await expect(migrate(configurations(), { root: app.root })).rejects.toThrow(
    `"${prefix}_legacy_acme", whose template must stay configured`,
  );
});

it('migrates both of two shards that have one name', async () => {
  app.add(1, 'CREATE TABLE notes (id int)');
  const handler = closing(new ConnectionHandler(configurations()));
  const databases = [`${prefix}_a`, `${prefix}_b`];
  for (const [index, owner] of [class Shop {}, class Blog {}].entries()) {
    const database = databases[index];
    await app.query('primary', `CREATE DATABASE ${database}`);
    const writing = { ...app.settings('primary'), database, migrations_paths: 'db/shards' };
    const shards = { find: async () => ({ writing }), list: async () => ['acme'] };
    await handler.shardNames(ConnectsTo({ shards })(owner));
  }
  const options = { root: app.root, database: '*acme' };

  const report = await migrate(handler, options);

  expect(report.databases.map(({ name }) => name)).toEqual(['acme', 'Blog.acme']);
  for (const database of databases) expect(await queryIn(database, 'TABLE notes')).toEqual([]);
  const shards: unknown[] = [];
  await runScript(handler, { ...options, script: ({ shard }) => void shards.push(shard) });
  expect(shards).toEqual(['acme', 'acme']);
});
