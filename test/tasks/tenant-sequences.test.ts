import { afterEach, beforeEach, expect, it } from '@jest/globals';
import {
  byDirectory,
  ConnectionHandler,
  ConnectsTo,
  DatabaseConfigurations,
  type DatabaseSettings,
} from 'connects-to';
import {
  createTenant,
  doctor,
  interleaveSequences,
  migrate,
  prepareDatabases,
  resetDatabases,
  type Script,
} from 'connects-to/tasks';
import { Client } from 'pg';
import { freePort } from '../cluster';
import { gate } from '../support/gate';
import { until } from '../support/until';
import { useWarnings } from '../support/warnings';
import { NAMES, useTypeormApp } from './typeorm-app';

const app = useTypeormApp();
const warnings = useWarnings();
const ends: (() => Promise<unknown>)[] = [];
afterEach(() => Promise.all(ends.splice(0).map((end) => end())));

const TENANTS = ['acme', 'yarn', 'zeta'];
const shards = { one: { writing: 'shard_1' } };
const WAITING =
  "FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'";
const table = (name: string) => `CREATE TABLE ${name} (id serial PRIMARY KEY)`;
const options = (database = 'shard_*') => ({ root: app.root, database });
const interleave = (configurations = app.configurations(), database?: string, stride = 8) =>
  interleaveSequences(configurations, { ...options(database), stride });
const hidden = (name: string) => ({
  [name]: { ...app.settings(name), migrations_paths: 'db/shards', database_tasks: false },
});

beforeEach(async () => {
  for (const name of NAMES)
    await app.query(name, `DROP SCHEMA IF EXISTS connects_to, ${TENANTS.join()} CASCADE`);
  app.add(1, table('item'));
  await migrate(app.configurations(), options());
});

/** Makes a schema in shard_1, from a handler of its own, as another process would. */
async function create(
  name: string,
  seed?: Script,
  more: Record<string, DatabaseSettings> = {},
  database = 'primary',
) {
  const Tenant = ConnectsTo({ shards, shardBy: byDirectory({ database }) })(class {});
  const handler = new ConnectionHandler(app.configurations({}, more));
  ends.push(() => handler.close());
  const template = 'shard_1';
  await createTenant(handler, Tenant, name, { root: app.root, template, schema: true, name, seed });
}

/** Starts a tenant, and resolves while its seed has inserted a row and waits for `finish`. */
async function holdInSeed(name: string, more?: Record<string, DatabaseSettings>) {
  const [seeded, released] = [gate(), gate()];
  let id = 0;
  const seed: Script = async ({ query }) => {
    id = (await query<{ id: number }>('INSERT INTO item DEFAULT VALUES RETURNING id'))[0]!.id;
    seeded.open();
    await released.opened;
  };
  const made = create(name, seed, more);
  const finish = () => (released.open(), made);
  ends.push(finish);
  await Promise.race([seeded.opened, made]);
  return { id, finish };
}

/** Runs SQL in a transaction that stays open until the returned function is called. */
async function hold(database: string, sql: string, last = 'ROLLBACK') {
  const client = new Client({ ...app.settings(database), user: app.settings(database).username });
  await client.connect();
  await client.query(`BEGIN; ${sql}`);
  let ended: Promise<void> | undefined;
  const end = () => (ended ??= client.query(last).then(() => client.end()));
  ends.push(end);
  return end;
}

async function stepOf(name: string) {
  const sql = `SELECT seqincrement::int FROM pg_sequence WHERE seqrelid = '${name}_id_seq'::regclass`;
  return (await app.query('shard_1', sql))[0]?.seqincrement;
}

async function expectApart(places: string[], name = 'item', stride = 8) {
  const ids: number[][] = [];
  for (const place of places) {
    const [database, schema] = TENANTS.includes(place) ? ['shard_1', place] : [place, 'public'];
    const sql = `INSERT INTO ${schema}.${name} SELECT FROM generate_series(1, 2) RETURNING id`;
    ids.push((await app.query(database, sql)).map(({ id }) => Number(id)));
  }
  expect(ids.map(([first, second]) => second! - first!)).toEqual(places.map(() => stride));
  expect(new Set(ids.map(([id]) => id! % stride)).size).toBe(places.length);
}

it("does not take a tenant's sequence for its template's, which can see every schema", async () => {
  for (const name of ['acme', 'zeta']) await create(name);
  const { databases } = await interleave();
  expect(databases[0]?.sequences?.map(({ name }) => name)).toEqual(['item_id_seq']);
  await expectApart(['shard_1', 'shard_2', 'acme', 'zeta']);

  app.add(2, table('later'));
  await migrate(app.configurations(), { root: app.root });
  await expectApart(['shard_1', 'shard_2', 'acme', 'zeta'], 'later');
});

it('gives a slot to each of several tenants that are made at once', async () => {
  await interleave();
  await Promise.all(TENANTS.map((name) => create(name)));
  await expectApart(['shard_1', 'shard_2', ...TENANTS]);
  expect(warnings).toEqual([]);
});

it('still knows the group as interleaved after a run that stopped halfway', async () => {
  await interleave();
  await create('acme');
  const release = await hold('shard_1', 'INSERT INTO acme.item DEFAULT VALUES');
  const yarn = holdInSeed('yarn');
  const stop = `SELECT pg_terminate_backend(pid) ${WAITING}`;
  await until(async () => (await app.query('shard_1', stop)).length > 0);
  const { finish } = await yarn;
  expect(warnings.join()).toMatch('CONNECTS_TO_NOT_INTERLEAVED');
  await release();

  await create('zeta');
  await finish();
  await expectApart(['shard_1', 'shard_2', ...TENANTS]);
});

it('keeps clear of the slot of a tenant that is still being seeded', async () => {
  await interleave();
  const [acme, yarn] = [await holdInSeed('acme'), await holdInSeed('yarn')];
  await app.query('shard_2', 'DROP SCHEMA public CASCADE; CREATE SCHEMA public');
  await prepareDatabases(app.configurations(), options('shard_2'));
  expect([acme.id % 8, yarn.id % 8]).toEqual([3, 4]);
  await expectApart(['shard_1', 'shard_2', 'acme', 'yarn']);
  await Promise.all([acme.finish(), yarn.finish()]);
});

it('parts tenants that start in one slot before their seeds, with no configured shard', async () => {
  // As the dump of an interleaved database would.
  app.add(2, 'ALTER SEQUENCE item_id_seq INCREMENT 64 START 65 RESTART');
  const more = { ...hidden('shard_1'), ...hidden('shard_2') };
  const [acme, yarn] = [await holdInSeed('acme', more), await holdInSeed('yarn', more)];
  expect(acme.id % 64).not.toBe(yarn.id % 64);
  await Promise.all([acme.finish(), yarn.finish(), create('zeta', undefined, more)]);
  await expectApart(TENANTS, 'item', 64);
});

it("takes no slot from the template while another tenant's schema is still empty", async () => {
  // As the template's dump would.
  app.add(2, 'ALTER SEQUENCE item_id_seq INCREMENT 64 START 65 RESTART');
  await migrate(app.configurations(), options());
  await create('zeta');
  await app.query('shard_1', 'INSERT INTO item SELECT FROM generate_series(1, 9)');
  const release = await hold('shard_1', 'CREATE SCHEMA yarn');
  const yarn = create('yarn');
  await until(async () => (await app.query('shard_1', `SELECT ${WAITING}`)).length > 0);
  const acme = await holdInSeed('acme');
  await release();
  await Promise.all([yarn, acme.finish()]);

  const ids = await app.query('shard_1', 'INSERT INTO item DEFAULT VALUES RETURNING id');
  expect(Number(ids[0]?.id) % 64).toBe(1);
  expect(acme.id % 64).not.toBe(1);
});

it("starts past the group's ids, even where the slot of its dump is free", async () => {
  await interleave(app.configurations(), 'shard_*', 64);
  await app.query('shard_2', 'INSERT INTO item VALUES (1000)');
  app.add(
    2,
    `DO $$ BEGIN IF current_schema() <> 'public' THEN
    ALTER SEQUENCE item_id_seq INCREMENT 64 START 40 RESTART; END IF; END $$`,
  );
  const acme = await holdInSeed('acme');
  await acme.finish();
  expect(acme.id).toBe(1064);
});

it('interleaves a table that a tenant has before the other shards do', async () => {
  await interleave();
  app.add(2, table('later'));
  await create('acme');
  await create('yarn');
  await expectApart(['acme', 'yarn'], 'later');
  await migrate(app.configurations(), { root: app.root });
  await expectApart(['shard_1', 'shard_2', 'acme', 'yarn'], 'later');
  expect(warnings).toEqual([]);
});

it('goes by another tenant where the template takes no tasks, and the directory is pooled', async () => {
  const more = { ...hidden('shard_1'), ...hidden('shard_2') };
  for (const name of ['acme', 'yarn']) await create(name, undefined, more);
  const primary = { ...app.settings('primary'), pgbouncer: true, database_tasks: false };
  const run = await interleave(app.configurations({}, { ...more, primary }), '*');
  expect(run.databases.map(({ error }) => error)).toEqual([undefined, undefined]);
  await create('zeta', undefined, more);
  await expectApart(TENANTS);
});

it("goes on when a tenant's schema is dropped as it reads the sequences", async () => {
  for (const name of ['acme', 'zeta']) await create(name);
  const commit = await hold('shard_1', 'DROP SCHEMA zeta CASCADE', 'COMMIT');
  const run = interleave();
  await until(async () => (await app.query('shard_1', `SELECT ${WAITING}`)).length > 0);
  await commit();
  expect((await run).databases.flatMap(({ error }) => error ?? [])).toEqual([]);
  await expectApart(['shard_1', 'shard_2', 'acme']);
});

it("keeps skipping a sequence that a tenant's search path does not reach", async () => {
  app.add(
    2,
    `DO $$ BEGIN IF current_schema() = 'public' THEN
    CREATE SCHEMA yarn; ${table('yarn.country')}; END IF; END $$`,
  );
  await migrate(app.configurations(), options());
  await create('acme');
  await interleaveSequences(app.configurations(), { ...options(), skip: 'yarn.country_id_seq' });
  await app.query('shard_2', 'DROP SCHEMA public, yarn CASCADE; CREATE SCHEMA public');
  await prepareDatabases(app.configurations(), options());
  await expectApart(['shard_1', 'shard_2', 'acme'], 'item', 64);
  expect([await stepOf('yarn.country'), warnings]).toEqual([1, []]);
});

it("leaves alone the tables that a new tenant's search path merely leads to", async () => {
  await app.query('shard_1', table('account'));
  const more = hidden('shard_1');
  await app.query('shard_2', 'ALTER SEQUENCE item_id_seq INCREMENT 64 START 65 RESTART');
  await create('acme', undefined, more);
  await expectApart(['shard_2', 'acme'], 'item', 64);
  expect(await stepOf('account')).toBe(1);
});

it('warns and goes on when --database names shards, and the tenants cannot be listed', async () => {
  await create('acme');
  await app.query(
    'primary',
    `UPDATE connects_to.shards SET template = '{"writing": "gone"}' WHERE name = 'acme'`,
  );
  expect((await interleave(app.configurations(), 'shard_1')).ok).toBe(true);
  await expectApart(['shard_1', 'shard_2']);
  expect(warnings).toEqual([expect.stringMatching(/DIRECTORY_UNREACHED.*may share a slot.*gone/)]);
});

it('counts the tenants of another directory', async () => {
  await interleave();
  const second = { second: { ...app.settings('shard_2'), database_tasks: false } };
  await create('acme', undefined, second);
  await create('yarn', undefined, second, 'second');
  await expectApart(['shard_1', 'shard_2', 'acme', 'yarn']);
});

it('keeps a stride that was changed while the tenant waited for its turn', async () => {
  await interleave();
  const release = await hold('shard_2', 'LOCK TABLE item');
  const run = interleave(app.configurations(), 'shard_*', 16);
  await until(async () => (await app.query('shard_2', `SELECT ${WAITING}`)).length > 0);
  const acme = create('acme');
  await until(async () => (await app.query('shard_1', `SELECT ${WAITING}`)).length > 0);
  await release();
  await Promise.all([run, acme]);
  await expectApart(['shard_1', 'shard_2', 'acme'], 'item', 16);
});

it('warns when tenants that are being made hold the last slots', async () => {
  await interleave(app.configurations(), 'shard_*', 3);
  const [acme, yarn] = [await holdInSeed('acme'), await holdInSeed('yarn')];
  expect(warnings.join()).toMatch(/NOT_INTERLEAVED.*stride of 3 has no room for 4/);
  await expectApart(['shard_1', 'shard_2', 'acme'], 'item', 3);
  await Promise.all([acme.finish(), yarn.finish()]);
});

it('takes in a tenant that is finished while the first run is under way', async () => {
  await create('zeta');
  const release = await hold('shard_2', 'LOCK TABLE item');
  const run = interleave();
  await until(async () => (await app.query('shard_2', `SELECT ${WAITING}`)).length > 0);
  await create('acme');
  await release();
  const all = ['shard_1', 'shard_2', 'zeta', 'acme'];
  expect((await run).databases.map(({ name }) => name)).toEqual(all);
  await expectApart(all);
});

it('gives a slot to a tenant that was being made throughout the first run', async () => {
  const acme = await holdInSeed('acme');
  await interleave();
  await acme.finish();
  await expectApart(['shard_1', 'shard_2', 'acme']);
});

it('counts the tenants when --database names a configured shard alone', async () => {
  await create('acme');
  const { databases } = await interleave(app.configurations(), 'shard_1');
  expect(databases.map(({ name }) => name)).toEqual(['shard_1', 'shard_2', 'acme']);
  await expectApart(['shard_1', 'shard_2', 'acme']);

  app.add(2, table('later'));
  for (const database of ['acme', 'shard_1', 'shard_2'])
    await migrate(app.configurations(), options(database));
  await expectApart(['shard_1', 'shard_2', 'acme'], 'later');
  expect(warnings).toEqual([]);
});

it('counts the tenants of a lone template', async () => {
  const lone = () => app.configurations({}, hidden('shard_2'));
  await create('acme');
  await interleave(lone(), '*');
  app.add(2, table('later'));
  for (const database of ['acme', 'shard_1']) await migrate(lone(), options(database));
  await expectApart(['shard_1', 'acme'], 'later');
});

it("lets doctor see a slot that a configured shard shares with a tenant's", async () => {
  await interleave();
  await create('acme');
  await app.query('shard_1', "SELECT setval('acme.item_id_seq', 801)");
  const { databases } = await doctor(app.configurations(), options('shard_1'));
  expect(databases[0]?.checks?.find(({ check }) => check === 'sequences')).toMatchObject({
    level: 'warning',
    message: expect.stringMatching('item_id_seq'),
  });
});

it('warns when the shards that it would sample are down', async () => {
  await interleave(app.configurations(), 'shard_*', 64);
  const down = {
    ...app.settings('shard_2'),
    migrations_paths: 'db/shards',
    port: await freePort(),
  };
  const { shard_1, primary } = Object.fromEntries(NAMES.map((name) => [name, app.settings(name)]));
  const Tenant = ConnectsTo({ shards, shardBy: byDirectory({ database: 'primary' }) })(class {});
  const test = {
    primary,
    down_1: down,
    down_2: { ...down, database: 'other' },
    shard_1: { ...shard_1, migrations_paths: 'db/shards' },
  };
  const handler = new ConnectionHandler(new DatabaseConfigurations({ test }, { env: 'test' }));
  ends.push(() => handler.close());
  const made = { root: app.root, template: 'shard_1', schema: true, name: 'acme' };
  await createTenant(handler, Tenant, 'acme', made);
  expect(warnings.join()).toMatch(/NOT_INTERLEAVED.*down_1.*down_2 did not answer/);
});

it('resets a group together with its directory', async () => {
  await interleave();
  await create('acme');
  await Promise.all(ends.splice(0).map((end) => end()));
  expect((await resetDatabases(app.configurations(), { root: app.root })).ok).toBe(true);
  await expectApart(['shard_1', 'shard_2']);
  expect(warnings).toEqual([]);
});
