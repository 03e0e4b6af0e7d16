import { afterEach, beforeEach, describe, expect, it } from '@jest/globals';
import {
  connectedTo,
  ConnectionHandler,
  ConnectsTo,
  DatabaseConfigurations,
  transaction,
  type DatabaseSettings,
} from 'connects-to';
import { createPool } from 'connects-to/pg';
import { createPrismaClient } from 'connects-to/prisma';
import { createDataSource } from 'connects-to/typeorm';
import { EntitySchema } from 'typeorm';
import { PrismaClient } from '../prisma/generated/keyed/client';
import { useDatabases } from '../support/databases';
import { until } from '../support/until';

const databases = useDatabases(['one']);
const migrate = (sql: string) => databases.query('one', sql);
const handlers: ConnectionHandler[] = [];
const Record = ConnectsTo({ database: { writing: 'one' } })(class Record {});

function connect(settings: DatabaseSettings = {}) {
  const one = { ...databases.settings('one'), pool: 1, prepared_statements: true, ...settings };
  const handler = new ConnectionHandler(
    new DatabaseConfigurations({ test: { one } }, { env: 'test' }),
  );
  handlers.push(handler);
  const pool = createPool(handler, Record);
  const rows = async (sql: string, ...values: unknown[]) => (await pool.query(sql, values)).rows;
  return {
    handler,
    pool,
    rows,
    twice: async (sql: string, ...values: unknown[]) => (
      await rows(sql, ...values),
      await rows(sql, ...values)
    ),
    prepared: async () =>
      (
        await transaction(() => rows('SELECT statement FROM pg_prepared_statements ORDER BY 1'))
      ).map(({ statement }) => statement),
  };
}

beforeEach(() =>
  migrate(`DROP TABLE IF EXISTS notes;
    CREATE TABLE notes (id int PRIMARY KEY, tenant int, text text, "parentId" int, score real);
    INSERT INTO notes VALUES (1, 1, 'a', NULL, 0.5), (2, 1, NULL, 1, NULL)`),
);
afterEach(() => Promise.all(handlers.splice(0).map((handler) => handler.close())));

it('prepares a read on its second use, and never a write or a part of a transaction', async () => {
  const { rows, twice, prepared } = connect();
  await rows('SELECT 1');
  await twice('UPDATE notes SET tenant = $1', 2);
  await transaction(() => twice('SELECT 2'));
  await twice('SELECT 3; SELECT 4');
  expect(await prepared()).toEqual([]);

  await connectedTo({ role: 'reading' }, () => rows('SELECT 1'));
  expect(await prepared()).toEqual(['SELECT 1']);
});

it.each([{ prepared_statements: false }, { statement_limit: 0 }])(
  'prepares nothing with %j',
  async (settings) => {
    const { twice, prepared } = connect(settings);
    await twice('SELECT 1');

    expect(await prepared()).toEqual([]);
  },
);

it('keeps the most recently used, up to statement_limit', async () => {
  const { rows, twice, prepared } = connect({ statement_limit: 2 });
  for (const n of [1, 2, 1, 3]) await twice(`SELECT ${n} AS n`);
  expect(await prepared()).toEqual(['SELECT 1 AS n', 'SELECT 3 AS n']);

  expect(await twice('SELECT 2 AS n')).toEqual([{ n: 2 }]);
  for (let n = 4; n < 30; n++) await rows(`SELECT ${n} AS n`);
  expect(await prepared()).toEqual(['SELECT 2 AS n', 'SELECT 3 AS n']);
});

describe.each(['writing', 'reading'])('under the role %s', (role) => {
  it.each([
    ['ADD more int', 'SELECT * FROM notes WHERE id = $1', 1],
    ['ALTER id TYPE bigint', 'SELECT text FROM notes WHERE id < $1', 2 ** 40],
    ['ALTER id TYPE text', 'SELECT text FROM notes WHERE id = $1', 1],
    ['RENAME text TO body', 'SELECT * FROM notes WHERE id = $1', 1],
  ])('survives ALTER TABLE %s', (change, sql, value) =>
    connectedTo({ role }, async () => {
      const { rows, twice, prepared } = connect();
      await twice(sql, 1);
      await migrate(`ALTER TABLE notes ${change}`);
      const expected = await databases.query('one', sql, [value]);

      expect([await rows(sql, value), await rows(sql, value)]).toEqual([expected, expected]);
      expect(await prepared()).toEqual([sql]);
    }),
  );
});

it('learns of a new type that the old one still fits', async () => {
  const { rows, twice } = connect();
  const sql = 'SELECT id FROM notes WHERE score = $1';
  await twice(sql, 0.5);
  await migrate(
    'ALTER TABLE notes ALTER score TYPE float8; UPDATE notes SET score = 0.1 WHERE id = 1',
  );

  expect(await until(async () => (await rows(sql, 0.1))[0])).toEqual({ id: 1 });
});

it('goes on after a reset, an error of its own, and a value that cannot be sent', async () => {
  const { rows, twice, prepared } = connect();
  const sql = 'SELECT 6 / $1 AS n';
  const circular = { toPostgres: () => JSON.parse('{') };
  await twice(sql, 1);

  for (const upset of [
    () => rows('DEALLOCATE ALL'),
    () => expect(rows(sql, 0)).rejects.toMatchObject({ code: '22012' }),
    () => expect(rows(sql, circular)).rejects.toThrow('JSON'),
  ]) {
    await upset();
    expect(await twice(sql, 2)).toEqual([{ n: 3 }]);
    expect(await prepared()).toEqual([sql]);
  }
});

it('does not send again a read that fails when it is freshly parsed', async () => {
  const { pool } = connect();
  await migrate(`CREATE OR REPLACE FUNCTION loud() RETURNS int LANGUAGE plpgsql
      AS $$ BEGIN RAISE NOTICE 'ran'; RETURN 0; END $$;
    CREATE OR REPLACE VIEW failing AS SELECT 1 / loud()`);
  const client = await pool.connect();
  let runs = 0;
  client.on('notice', () => runs++);

  for (let n = 0; n < 3; n++)
    await expect(client.query('SELECT * FROM failing')).rejects.toMatchObject({ code: '22012' });
  client.release();

  expect(runs).toBe(3);
});

it("never freezes a literal such as 'now'", async () => {
  const { rows, twice } = connect();
  const sql = "SELECT 'now'::timestamptz = now() AS current";
  await twice(sql);

  expect(await rows(sql)).toEqual([{ current: true }]);
});

it("follows a client's own settings", async () => {
  const { pool, twice } = connect({ variables: { timezone: 'UTC' } });
  const sql = "SELECT extract(epoch FROM '1970-01-01'::timestamptz)::int AS seconds";
  await twice(sql);

  const client = await pool.connect();
  await client.query("SET timezone = 'Etc/GMT+1'");
  const { rows } = await client.query(sql).finally(() => client.release());

  expect(rows).toEqual([{ seconds: 3600 }]);
});

it('gives both ORMs the same results, on and off, across a migration', async () => {
  const Note = new EntitySchema<{ id: number; text: string }>({
    name: 'notes',
    columns: { id: { type: 'int', primary: true }, text: { type: 'text' } },
  });
  const apps = [];
  for (const prepared_statements of [true, false]) {
    const { handler, prepared } = connect({ prepared_statements });
    const notes = (
      await createDataSource(handler, { entities: [Note], defaultClass: Record }).initialize()
    ).getRepository(Note);
    const { note } = createPrismaClient(handler, Record, PrismaClient);
    const read = async () => [
      await notes.findOneBy({ id: 1 }),
      await notes.count(),
      await note.findMany({ include: { replies: true }, orderBy: { id: 'asc' } }),
    ];
    apps.push({ read, prepared });
  }
  const [on, off] = apps;

  for (let round = 0; round < 4; round++) {
    if (round === 2) await migrate('ALTER TABLE notes ALTER text TYPE varchar(9)');
    expect(await on!.read()).toEqual(await off!.read());
  }
  expect(await on!.prepared()).toHaveLength(4);
});
