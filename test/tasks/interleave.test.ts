import { beforeEach, expect, it } from '@jest/globals';
import { DatabaseConfigurations, type DatabaseSettings } from 'connects-to';
import { interleaveSequences } from 'connects-to/tasks';
import { Client } from 'pg';
import { freePort } from '../cluster';
import { useDatabases } from '../support/databases';
import { until } from '../support/until';

const NAMES = ['one', 'two', 'three'];
const { settings, query, ids } = useDatabases(NAMES);
const root = __dirname;
const WAITING =
  "SELECT FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'";

function group(names: string[], more: Record<string, DatabaseSettings> = {}) {
  const test = { ...Object.fromEntries(names.map((name) => [name, settings(name)])), ...more };
  return new DatabaseConfigurations({ test }, { env: 'test', vars: {} });
}

async function insert(name: string, count = 1, table = 'item'): Promise<number[]> {
  const sql = `INSERT INTO "${table}" (n) SELECT generate_series(1, ${count}) RETURNING id`;
  return (await query(name, sql)).map(({ id }) => Number(id));
}

async function expectNewIdsUnique(names: string[], table = 'item'): Promise<void> {
  const old = (await Promise.all(names.map((name) => ids(name, table)))).flat();
  const fresh = (await Promise.all(names.map((name) => insert(name, 50, table)))).flat();
  expect(new Set([...old, ...fresh]).size).toBe(new Set(old).size + fresh.length);
}

const slotIn = async (name: string, stride = 64) => (await insert(name))[0]! % stride;
const state = (name: string) => query(name, 'SELECT * FROM pg_sequences ORDER BY sequencename');

beforeEach(async () => {
  for (const name of NAMES) {
    await query(
      name,
      `DROP SCHEMA public CASCADE; CREATE SCHEMA public;
       CREATE TABLE item (id serial PRIMARY KEY, n int);
       CREATE TABLE "Odd Name" (id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, n int)`,
    );
  }
});

it('passes the rows of every shard, and changes nothing the second time', async () => {
  await insert('one', 500, 'Odd Name');
  await query('two', 'INSERT INTO item (id) SELECT generate_series(1, 900)');
  const both = group(['one', 'two']);
  expect((await interleaveSequences(both, { root, database: 'one' })).ok).toBe(true);
  await expectNewIdsUnique(['one', 'two']);
  await expectNewIdsUnique(['one', 'two'], 'Odd Name');

  const before = await state('one');
  const { databases } = await interleaveSequences(both, { root });
  expect(databases[1]?.sequences?.[1]).toMatchObject({ slot: 2, changed: false });
  expect(await state('one')).toEqual(before);
});

it('changes nothing if a sequence to skip is misspelt', async () => {
  const before = await state('one');
  await expect(
    interleaveSequences(group(['one', 'two']), { root, skip: 'items_id_seq' }),
  ).rejects.toThrow(/no sequence "items_id_seq" to skip.*item_id_seq/);
  expect(await state('one')).toEqual(before);
});

it('keeps the slots when a shard is added in front, from the dump of another', async () => {
  await interleaveSequences(group(['one', 'two']), { root });
  const [first] = await insert('one', 3);
  await query('three', `ALTER SEQUENCE item_id_seq INCREMENT 64 START ${first} RESTART`);

  await interleaveSequences(group(['three', 'two', 'one']), { root });
  expect([await slotIn('one'), await slotIn('two'), await slotIn('three')]).toEqual([1, 2, 3]);
  await expectNewIdsUnique(NAMES);
});

it('passes the ids that one shard gives out while the task waits for it', async () => {
  const writer = new Client({ ...settings('two'), user: settings('two').username });
  await writer.connect();
  try {
    await writer.query('BEGIN; INSERT INTO item (n) VALUES (1)');
    const run = interleaveSequences(group(NAMES), { root });
    await until(async () => (await query('two', WAITING)).length > 0);
    expect((await interleaveSequences(group(NAMES), { root })).databases[0]?.error).toMatch(
      'Another run',
    );
    await insert('one', 5);
    await writer.query('INSERT INTO item (n) SELECT generate_series(1, 5000); COMMIT');
    expect((await run).ok).toBe(true);
  } finally {
    await writer.end();
  }
  await expectNewIdsUnique(NAMES);
});

it('takes in a table that a shard gains while the task waits', async () => {
  await query('three', 'DROP TABLE item');
  const blocker = new Client({ ...settings('two'), user: settings('two').username });
  await blocker.connect();
  await blocker.query('BEGIN; LOCK TABLE item');
  const run = interleaveSequences(group(['three', 'two']), { root, concurrency: 1 });
  try {
    await until(async () => (await query('two', WAITING)).length > 0);
    await query('three', 'CREATE TABLE item (id serial PRIMARY KEY, n int)');
  } finally {
    await blocker.end();
  }
  expect((await run).ok).toBe(true);
  await expectNewIdsUnique(['two', 'three']);
});

it('is not taken as finished if it stops before every shard has passed the new one', async () => {
  await interleaveSequences(group(['one', 'two']), { root });
  await insert('three', 900);
  const writer = new Client({ ...settings('two'), user: settings('two').username });
  await writer.connect();
  try {
    await writer.query('BEGIN; INSERT INTO item (n) VALUES (1)');
    const run = interleaveSequences(group(NAMES), { root });
    const stop = WAITING.replace('SELECT', 'SELECT pg_terminate_backend(pid)');
    await until(async () => (await query('two', stop)).length > 0);
    expect((await run).ok).toBe(false);
  } finally {
    await writer.end();
  }
  await interleaveSequences(group(NAMES), { root });
  await expectNewIdsUnique(NAMES);
});

it('finishes a run that stopped between its passes', async () => {
  await insert('two', 900);
  await query('one', 'ALTER SEQUENCE item_id_seq INCREMENT 64 RESTART 65');
  await query('two', 'ALTER SEQUENCE item_id_seq INCREMENT 64 RESTART 962');
  await interleaveSequences(group(['one', 'two']), { root });
  await expectNewIdsUnique(['one', 'two']);
});

it('parts a shard in a schema from one that can see the whole database', async () => {
  await query('one', 'CREATE SCHEMA zone; CREATE TABLE zone.item (id serial PRIMARY KEY, n int)');
  const zone = { ...settings('one'), schema_search_path: 'zone' };
  await interleaveSequences(group(['one'], { zone }), { root });
  const [row] = await query('one', 'INSERT INTO zone.item DEFAULT VALUES RETURNING id');
  await query('one', 'DROP SCHEMA zone CASCADE');
  expect([await slotIn('one'), Number(row?.id) % 64]).toEqual([1, 2]);
});

it('changes the stride only when told to', async () => {
  await interleaveSequences(group(NAMES), { root, stride: 4 });
  await expectNewIdsUnique(NAMES);
  expect((await interleaveSequences(group(NAMES), { root })).databases[0]?.error).toMatch(
    'steps by 4',
  );
  await interleaveSequences(group(NAMES), { root, stride: 10 });
  await expectNewIdsUnique(NAMES);
  expect(await slotIn('three', 10)).toBe(3);
});

it('changes nothing with a database down, no room, or a group of one', async () => {
  await query('one', 'CREATE TABLE tiny (id smallserial)');
  const before = await state('one');
  const errorOf = async (...args: Parameters<typeof interleaveSequences>) =>
    (await interleaveSequences(args[0], { root, ...args[1] })).databases[0]?.error;
  const down = { ...settings('two'), port: await freePort() };
  expect(await errorOf(group(['one'], { down }))).toMatch('since down failed');
  expect(await errorOf(group(NAMES), { stride: 2 })).toMatch('no room for 3');
  expect(await errorOf(group(NAMES))).toMatch('tiny_id_seq would have under 1000');
  expect(await interleaveSequences(group(['one']), { root })).toEqual({ ok: true, databases: [] });
  expect(await state('one')).toEqual(before);
  expect(await errorOf(group(NAMES), { skip: 'tiny_id_seq' })).toBeUndefined();
});
