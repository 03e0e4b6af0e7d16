import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterEach, beforeEach, describe, expect, it, jest } from '@jest/globals';
import { DatabaseConfigurations } from 'connects-to';
import * as tasks from 'connects-to/tasks';
import { DataSource } from 'typeorm';
import { nameOf, useTypeormApp } from './typeorm-app';

const app = useTypeormApp();
const sql = (text: string) => app.query('shard_1', text);
const source = new DatabaseConfigurations(
  { test: { primary: { ...app.settings('shard_1'), migrations_paths: 'db/shards' } } },
  { env: 'test', vars: {} },
);
const plain = () => ({ root: app.root });
const runs = async () => (await sql('SELECT id FROM shop.runs ORDER BY 1')).map(({ id }) => id);

/** Each run of it leaves a row, and undoing it takes that away. */
function add(n: number): void {
  app.add(
    n,
    `CREATE TABLE IF NOT EXISTS shop.runs (id int); INSERT INTO shop.runs VALUES (${n})`,
    `DELETE FROM shop.runs WHERE id = ${n}`,
  );
}

async function succeed(task: Promise<tasks.TaskReport>): Promise<void> {
  expect((await task).databases.map(({ error }) => error)).toEqual([undefined]);
}

beforeEach(async () => {
  await sql('DROP SCHEMA IF EXISTS shop CASCADE; CREATE SCHEMA shop');
  add(1);
});
afterEach(() => void jest.restoreAllMocks());

describe.each([
  [{ migrationsTableName: 'history' }, 'public.history', 'migrations_table: history'],
  [{ schema: 'shop' }, 'shop.migrations', 'schema_search_path: shop'],
])('with %j', (options, table, setting) => {
  const own = () => ({ ...plain(), dataSource: new DataSource({ type: 'postgres', ...options }) });

  it('refuses every task that lacks the DataSource, and names the setting', async () => {
    await succeed(tasks.migrate(source, own()));
    add(2);

    const { migrate, prepareDatabases, rollback, migrationStatus, dumpSchema, doctor } = tasks;
    for (const task of [migrate, prepareDatabases, rollback, migrationStatus, dumpSchema, doctor])
      expect((await task(source, plain())).databases[0]?.error).toContain(setting);
    await expect(tasks.checkPendingMigrations(source, plain())).rejects.toThrow(setting);
    await succeed(tasks.prepareDatabases(source, own()));

    expect(await runs()).toEqual([1, 2]);
    expect(await sql(`TABLE ${table}`)).toHaveLength(2);
  });

  it('runs nothing twice where the default table has the history', async () => {
    const warnings = jest.spyOn(process, 'emitWarning').mockImplementation(() => {});
    await succeed(tasks.migrate(source, plain()));
    add(2);

    expect((await tasks.prepareDatabases(source, own())).databases).toMatchObject([
      { ok: true, applied: [nameOf(2)] },
    ]);
    expect(JSON.stringify(warnings.mock.calls)).toContain('CONNECTS_TO_SPLIT_HISTORY');
    await succeed(tasks.migrate(source, plain()));
    expect(await runs()).toEqual([1, 2]);

    for (const task of [tasks.rollback, tasks.dumpSchema, tasks.loadSchema, tasks.migrate])
      await succeed(task(source, own()));
    expect(await runs()).toEqual([2]);
  });

  it('takes an undone migration out of both tables, where both record it', async () => {
    await succeed(tasks.migrate(source, plain()));
    await sql(`CREATE TABLE ${table} AS TABLE public.migrations`);

    expect((await tasks.rollback(source, plain())).databases).toMatchObject([
      { code: 'MIGRATION_RECORDED_ELSEWHERE' },
    ]);
    await succeed(tasks.rollback(source, own()));

    expect(await sql(`TABLE ${table} UNION TABLE public.migrations`)).toEqual([]);
  });

  it("leaves an app's own table named migrations alone, and dumps it", async () => {
    await sql('CREATE TABLE migrations (id int, name text, species text)');

    await succeed(tasks.migrate(source, own()));
    await succeed(tasks.dumpSchema(source, own()));

    expect(readFileSync(join(app.root, 'db/structure.sql'), 'utf8')).toContain('species');
  });
});
