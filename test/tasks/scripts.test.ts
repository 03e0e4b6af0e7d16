import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, describe, expect, it } from '@jest/globals';
import { ConfigurationError } from 'connects-to';
import { createPool } from 'connects-to/pg';
import { query, runScript, seed } from 'connects-to/tasks';
import { PLACE, useShop } from '../support/shop';

const shop = useShop();
const configurations = shop.configurations();
const root = mkdtempSync(join(tmpdir(), 'connects-to-scripts-'));
afterAll(() => rmSync(root, { recursive: true }));

describe('query', () => {
  it("gives each writer's rows", async () => {
    const { databases } = await query(configurations, {
      sql: `SELECT ${PLACE}, $1::int AS n`,
      values: [7],
      database: 'shard_*',
    });

    expect(databases.map(({ rows }) => rows)).toEqual([
      [{ place: 'shard_one', n: 7 }],
      [{ place: 'shard_two', n: 7 }],
    ]);
  });

  it.each([
    'INSERT INTO users VALUES (1)',
    "SELECT add_row('users', 1)",
    'COMMIT; INSERT INTO users VALUES (1)',
    'DO $$ BEGIN COMMIT; SET TRANSACTION READ WRITE; INSERT INTO users VALUES (1); END $$',
  ])('has the server refuse %s', async (sql) => {
    expect((await query(configurations, { sql })).ok).toBe(false);
    expect(await shop.rows()).toEqual([]);
  });

  it('writes when told to, and reports a transaction that is left open', async () => {
    const write = (sql: string) =>
      query(configurations, { sql, write: true, database: 'shard_two' });

    expect((await write('SELECT 1; INSERT INTO orders VALUES (1)')).databases).toMatchObject([
      { ok: true, command: 'INSERT', rowCount: 1 },
    ]);
    expect((await write('BEGIN; INSERT INTO orders VALUES (2)')).databases[0]?.error).toContain(
      'COMMIT',
    );
    expect(await shop.rows()).toEqual(['shard_two.orders#1']);
  });
});

describe('runScript', () => {
  it("takes a handler's classes to each database in turn", async () => {
    const [global, sharded] = [shop.ApplicationRecord, shop.ShardRecord].map((one) =>
      createPool(shop.handler, one),
    );
    const { databases } = await runScript(shop.handler, {
      script: async ({ shard }) =>
        (await (shard ? sharded : global)?.query(`SELECT ${PLACE}`))?.rows,
    });

    expect(databases.map(({ value }) => value)).toEqual(
      databases.map(({ name }) => [{ place: name }]),
    );
  });

  it('is read-only by default, through the handler and through its own connection', async () => {
    const sql = "SELECT add_row('orders', 1)";
    const pool = createPool(shop.handler, shop.ShardRecord);
    const { databases } = await runScript(shop.handler, {
      database: 'shard_one',
      script: (context) =>
        Promise.allSettled([pool.query(sql), context.query('SELECT'), context.query(sql)]),
    });

    const refused = { reason: { code: 'READ_ONLY' } };
    expect(databases[0]?.value).toMatchObject([refused, { status: 'fulfilled' }, refused]);
    expect(await shop.rows()).toEqual([]);
  });

  it('cannot start without its file', async () => {
    await expect(runScript(configurations, { script: 'none.ts', root })).rejects.toThrow(
      ConfigurationError,
    );
  });
});

it('seeds only databases that take seeds, and none without a file', async () => {
  const seeded = async () =>
    (await seed(configurations, { root })).databases.map((one) => one.seeded);
  expect(await seeded()).toEqual([false, false, false]);

  mkdirSync(join(root, 'db'));
  writeFileSync(
    join(root, 'db/seeds.ts'),
    `export default ({ query }) => query('INSERT INTO users VALUES ($1)', [1 as number]);`,
  );

  expect(await seeded()).toEqual([true, false, false]);
  expect(await shop.rows()).toEqual(['primary.users#1']);
});
