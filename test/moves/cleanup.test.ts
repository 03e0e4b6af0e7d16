import { describe, expect, it } from '@jest/globals';
import { connectedTo } from 'connects-to';
import { acrossShards, createPrismaClient } from 'connects-to/prisma';
import { cleanUpMoves } from 'connects-to/tasks';
import { PrismaClient } from '../prisma/generated/keyed/client';
import { useWarnings } from '../support/warnings';
import { NOTES, useMoves } from './app';

const warnings = useWarnings();
const { newProcess, query, everywhere, ids, shardOf, triggers, leftovers } = useMoves();

const offline = true;
const GONE = { database: 'no_such_database' };

function open(more: Parameters<typeof newProcess>[1] = {}) {
  const app = newProcess({}, more);
  const cleanUp = (key?: number, options?: Parameters<typeof cleanUpMoves>[3]) =>
    cleanUpMoves(app.handler, app.Tenant, key, options);
  return { ...app, cleanUp };
}

describe('cleanup keeps the old rows', () => {
  it('where the home is down, or either entry leads to the other database', async () => {
    await open().move(1, 'two', { offline });

    await expect(open({ two: GONE }).cleanUp()).rejects.toThrow('Could not connect to two');
    await expect(open({ two: { database: 'one' } }).cleanUp()).rejects.toThrow(
      'share their tables',
    );
    await expect(open({ one: { database: 'three' } }).cleanUp()).rejects.toThrow("move's fence");
    await expect(open({ two: { database: 'three' } }).cleanUp()).rejects.toThrow('no record');
    const swapped = open({ one: { database: 'two' }, two: { database: 'one' } });
    await expect(swapped.cleanUp()).rejects.toMatchObject({ code: 'MOVE_REFUSED' });
    expect([await ids('one'), await ids('two')]).toEqual([
      [11, 12, 21, 22],
      [11, 12, 31, 32],
    ]);
  });

  it('where its user may not set session_replication_role, and names the grant', async () => {
    await open().move(1, 'two', { offline });
    await query(
      'one',
      `CREATE ROLE cleaner LOGIN; GRANT ALL ON DATABASE one TO cleaner;
       GRANT pg_read_all_data, pg_write_all_data TO cleaner`,
    );

    await expect(open({ one: { username: 'cleaner' } }).cleanUp()).rejects.toThrow(
      "On one, deleting a tenant's rows needs SET on the parameter session_replication_role.",
    );
    expect(await ids('one')).toEqual([11, 12, 21, 22]);
  });

  it('where a fence says that either end has lost the end of the move', async () => {
    const { move, cleanUp } = open();
    await move(1, 'two', { offline });

    await query('one', "UPDATE connects_to.fences SET state = 'open'");
    await expect(cleanUp()).rejects.toThrow('its fence is open');
    const [fence] = await query('one', "UPDATE connects_to.fences SET state = 'gone' RETURNING *");
    const restore = "INSERT INTO connects_to.fences VALUES ($1, '1', 'two', $2, 'arriving')";
    await query('two', restore, [fence?.kind, fence?.move]);
    await expect(cleanUp()).rejects.toThrow('says arriving');
    expect(await ids('one')).toEqual([11, 12, 21, 22]);
    await cleanUp(1, { trustHome: true });
    expect(await query('two', 'SELECT FROM connects_to.fences')).toEqual([]);
  });

  it('from a home that was made anew and written since, also in a move back, until it is trusted', async () => {
    const { move, cleanUp } = open();
    await move(1, 'two', { offline });
    await query('two', `DROP SCHEMA connects_to CASCADE; DROP TABLE notes; ${NOTES}`);
    await query('two', 'INSERT INTO notes VALUES (13, 1)');

    await expect(cleanUp()).rejects.toThrow('no record of the move');
    await expect(move(1, 'one', { offline })).rejects.toThrow('no record of the move');
    await expect(cleanUp(undefined, { trustHome: true })).rejects.toThrow('needs a key');
    expect(await ids('one')).toEqual([11, 12, 21, 22]);
    await cleanUp(1, { trustHome: true });
    expect(await ids('one')).toEqual([21, 22]);
  });

  it('from a home that was emptied, although the tenant has moved on from there', async () => {
    const { move, cleanUp } = open();
    await move(1, 'two', { offline });
    await query('two', 'TRUNCATE notes');

    await expect(cleanUp()).rejects.toThrow('no row of the tenant');
    await move(1, 'three', { offline });
    await expect(cleanUp()).rejects.toThrow('no record of the move');
    expect(await ids('one')).toEqual([11, 12, 21, 22]);
  });
});

it('cleans up after a tenant that has moved twice, and has deleted its own rows', async () => {
  const { move, cleanUp, pool } = open();
  await move(1, 'two', { offline });
  await move(1, 'three', { offline });
  await connectedTo({ key: 1 }, () => pool.query('DELETE FROM notes WHERE tenant = 1'));

  expect(await cleanUp()).toEqual([
    { key: '1', shard: 'one', rows: 2 },
    { key: '1', shard: 'two', rows: 2 },
  ]);
});

it('breaks no foreign key of a table that a migration has filled since, and names the rows that stay', async () => {
  const { move, cleanUp } = open();
  await move(1, 'two', { offline });
  await everywhere(`
    CREATE TABLE stats (id int PRIMARY KEY REFERENCES notes); INSERT INTO stats SELECT id FROM notes;
    CREATE TABLE settings AS SELECT DISTINCT tenant FROM notes`);

  const { message } = (await cleanUp().catch((error: unknown) => error)) as Error;
  expect(await ids('one')).toEqual([11, 12, 21, 22]);
  await query('one', message.slice(message.indexOf('DELETE FROM')));
  await cleanUp();

  expect([...(await ids('one')), ...(await ids('one', 'stats'))]).toEqual([21, 22, 21, 22]);
  expect(warnings).toEqual([expect.stringMatching(/one still has rows of "1" .*: settings\./)]);
});

it('goes by the rows after a move that left no receipt', async () => {
  const { move, cleanUp } = open();
  await move(1, 'two', { offline });
  for (const shard of ['one', 'two']) await query(shard, 'DROP TABLE connects_to.receipts');
  await query('two', 'UPDATE notes SET tenant = 9 WHERE tenant = 1');

  await expect(cleanUp()).rejects.toThrow('no row of the tenant');
  await query('two', 'UPDATE notes SET tenant = 1 WHERE tenant = 9');
  expect(await cleanUp()).toMatchObject([{ rows: 2 }]);
});

describe('a lost source', () => {
  it('stops no other key, nor its own next move, and can be forgotten', async () => {
    await open().move(1, 'two', { offline });
    await open().move(3, 'three', { offline });
    await expect(open().cleanUp(1, { forget: 'one' })).rejects.toThrow('not lost');
    const { cleanUp, move, directory } = open({ one: GONE });

    await expect(cleanUp()).rejects.toThrow('Could not connect to one');
    expect(await ids('two')).toEqual([11, 12]);
    await move(1, 'three', { offline });
    expect(await cleanUp(undefined, { forget: 'one' })).toEqual([
      { key: '1', shard: 'one', rows: 0 },
    ]);
    expect(await cleanUp()).toEqual([{ key: '1', shard: 'two', rows: 2 }]);
    expect(await directory.remove(1)).toBe(true);
  });

  it('is forgotten in the middle of a move, whose copy stays', async () => {
    await open().moveUntil('finish', 1, 'two');
    await open().moveUntil('verify', 2, 'two', { offline });
    const { cleanUp, pool } = open({ one: GONE });

    await cleanUp(undefined, { forget: 'one' });
    await connectedTo({ key: 1 }, () => pool.query('INSERT INTO notes VALUES (13, 1)'));
    await expect(cleanUp()).rejects.toThrow('Could not connect to one');
    expect([await shardOf(1), await ids('two')]).toEqual(['two', [11, 12, 13, 21, 22, 31, 32]]);
    expect(await query('two', 'SELECT FROM pg_subscription')).toEqual([]);
    expect(await query('two', 'SELECT key, state FROM connects_to.fences')).toEqual([
      { key: '2', state: 'gone' },
    ]);
    await query('one', 'SELECT pg_drop_replication_slot(slot_name) FROM pg_replication_slots');
  });
});

describe('an abort with the target out of reach', () => {
  const abort = true;

  it('opens the fence, drops the slot, and hides the copy until a cleanup or an abort', async () => {
    await open().moveUntil('switch', 1, 'two');
    await open().moveUntil('verify', 2, 'two', { offline });
    const cutOff = open({ two: GONE });

    for (const key of [1, 2])
      expect((await cutOff.move(key, undefined, { abort })).outcome).toBe('aborted');
    await query('one', 'INSERT INTO notes VALUES (13, 1), (23, 2)');
    expect(await query('one', 'SELECT FROM pg_replication_slots')).toEqual([]);
    expect(await triggers('one')).toBe(0);
    expect(await ids('two')).toEqual([11, 12, 21, 22, 31, 32]);

    const { cleanUp, move, handler, Tenant } = open();
    expect(await acrossShards(createPrismaClient(handler, Tenant, PrismaClient)).note.count()).toBe(
      8,
    );
    expect(await cleanUp(1)).toEqual([{ key: '1', shard: 'two', rows: 2 }]);
    await move(2, undefined, { abort });
    expect([await ids('two'), await triggers('two'), await leftovers()]).toEqual([[31, 32], 0, []]);
  });

  it('lets the tenant move elsewhere, and later to that target', async () => {
    await open().moveUntil('verify', 1, 'two', { offline });
    const cutOff = open({ two: GONE });
    await cutOff.move(1, undefined, { abort });
    await query('one', 'DELETE FROM notes WHERE id = 12');

    await cutOff.move(1, 'three', { offline });
    await open().move(1, 'two', { offline });
    expect([await ids('two'), await triggers('two')]).toEqual([[11, 31, 32], 0]);
  });

  it('is not made by forgetting a target that the tenant has switched to', async () => {
    await open().moveUntil('finish', 1, 'two');

    await expect(open({ two: GONE }).cleanUp(1, { forget: 'two' })).rejects.toThrow('last copy');
    expect(await query('one', 'SELECT FROM pg_replication_slots')).toEqual([]);
    await open().move(1, 'two');
    expect([await ids('two'), await leftovers()]).toEqual([[11, 12, 31, 32], []]);
  });

  it('is made by forgetting the target, which ends the move', async () => {
    await open().moveUntil('verify', 1, 'two', { offline });
    const { cleanUp, directory } = open({ two: GONE });

    await cleanUp(1, { forget: 'two' });
    await query('one', 'INSERT INTO notes VALUES (13, 1)');
    expect(await directory.remove(1)).toBe(true);
  });
});

it("keeps the target's copy in an abort, if the source was made anew", async () => {
  const { moveUntil, move, cleanUp } = open();
  await moveUntil('verify', 1, 'two', { offline });
  await query('one', `DROP SCHEMA connects_to CASCADE; DROP TABLE notes; ${NOTES}`);

  await move(1, undefined, { abort: true });
  await expect(cleanUp()).rejects.toThrow('may be the last copy');
  expect(await ids('two')).toEqual([11, 12, 31, 32]);
});
