import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { beforeEach, describe, expect, it } from '@jest/globals';
import { migrate, migrationStatus, resolveMigration, rollback } from 'connects-to/tasks';
import { usePrismaApp } from './prisma-app';

const app = usePrismaApp();
const on = (database: string) => ({ root: app.root, database });
const ours = async (name = 'one') => (await migrate(app.configurations(), on(name))).databases[0];
const resolve = (version: string, as: 'applied' | 'rolled-back') =>
  resolveMigration(app.configurations(), { ...on('one'), version, as });
const undo = async (step = 1) =>
  (await rollback(app.configurations(), { ...on('one'), step })).databases[0];
const states = async () =>
  (await migrationStatus(app.configurations(), on('one'))).databases[0]?.migrations?.map(
    ({ state }) => state,
  );

beforeEach(() => {
  app.add('1_a', '-- Größe\nCREATE TABLE a (id int);\n', 'DROP TABLE a;');
  app.add('2_b', 'CREATE TABLE b (id int);\r\n', 'DROP TABLE b;');
});

describe("beside Prisma's own engine", () => {
  const definition = (name: string) =>
    app.query(
      name,
      `SELECT attname, format_type(atttypid, atttypmod), attnotnull, pg_get_expr(adbin, adrelid),
              ARRAY(SELECT conname || pg_get_constraintdef(oid) FROM pg_constraint WHERE conrelid = attrelid)
         FROM pg_attribute LEFT JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum)
        WHERE attrelid = '_prisma_migrations'::regclass AND attnum > 0 ORDER BY attnum`,
    );
  const expectSameRecords = async () =>
    expect(await app.records('one')).toEqual(await app.records('two'));

  it('makes the same table and rows, in the same order, and either follows the other', async () => {
    app.add('10_early', 'SELECT 1;');
    await ours();
    await app.engine('two', 'applyMigrations');
    expect(await definition('one')).toEqual(await definition('two'));
    await expectSameRecords();

    app.add('3_c', 'CREATE TABLE c (id int);');
    expect(await app.engine('one', 'applyMigrations')).toEqual({ appliedMigrationNames: ['3_c'] });
    expect(await ours('two')).toMatchObject({ applied: ['3_c'], changed: [] });
    await expectSameRecords();
    expect(await app.engine('two', 'diagnoseMigrationHistory')).toMatchObject({
      failedMigrationNames: [],
      editedMigrationNames: [],
      hasMigrationsTable: true,
    });
  });

  it.each([
    ['rolled-back', 'markMigrationRolledBack', ['3_c']],
    ['applied', 'markMigrationApplied', []],
  ] as const)(
    'records a failure, which stops both until it is %s',
    async (as, command, applied) => {
      app.add('3_c', '\nSELECT 1 / 0;');
      expect(await ours()).toMatchObject({
        code: 'MIGRATION_FAILED',
        error: expect.stringMatching(/3_c failed at line 2 .*division by zero.*--rolled-back/),
      });
      await app.engine('two', 'applyMigrations');
      await expectSameRecords();
      expect(await app.engine('one', 'applyMigrations')).toMatchObject({ code: 'P3009' });
      expect(await ours('two')).toMatchObject({ code: 'MIGRATION_UNFINISHED' });

      app.add('3_c', 'SELECT 1;');
      await resolve('3_c', as);
      await app.engine('two', command, '3_c');
      await expectSameRecords();
      expect(await app.engine('one', 'applyMigrations')).toEqual({
        appliedMigrationNames: applied,
      });
      expect(await ours('two')).toMatchObject({ ok: true, applied });
    },
  );

  it('refuses tables with no history, until they are baselined', async () => {
    for (const name of ['one', 'two']) await app.query(name, 'CREATE TABLE a (id int)');
    expect(await app.engine('two', 'applyMigrations')).toMatchObject({ code: 'P3005' });
    expect(await ours()).toMatchObject({
      code: 'SCHEMA_NOT_EMPTY',
      error: expect.stringContaining('db:migrate:resolve NAME --applied'),
    });
    expect(await app.tables('one')).toEqual(['a']);

    await resolve('1_a', 'applied');
    await app.engine('two', 'markMigrationApplied', '1_a');
    await expectSameRecords();
    expect(await ours()).toMatchObject({ applied: ['2_b'] });
  });

  it('leaves a rolled-back migration for Prisma to apply again', async () => {
    await ours();
    expect(await undo()).toMatchObject({ reverted: ['2_b'] });
    expect(await app.tables('one')).toEqual(['_prisma_migrations', 'a']);
    expect(await app.engine('one', 'applyMigrations')).toEqual({ appliedMigrationNames: ['2_b'] });
  });

  it('reports the same files as edited, whatever their line endings', async () => {
    app.add('3_c', 'SELECT 1;');
    await ours();
    app.add('1_a', '-- Größe\r\nCREATE TABLE a (id int);\r\n');
    app.add('2_b', 'CREATE TABLE b (id int);\n');
    app.add('3_c', 'SELECT 2;');
    expect(await states()).toEqual(['applied', 'applied', 'changed']);
    expect(await app.engine('one', 'diagnoseMigrationHistory')).toMatchObject({
      editedMigrationNames: ['3_c'],
    });
  });
});

it('creates nothing for a status, and shows a migration whose folder is gone', async () => {
  expect(await states()).toEqual(['pending', 'pending']);
  expect(await app.tables('one')).toEqual([]);
  await ours();
  rmSync(join(app.root, 'prisma/migrations/1_a'), { recursive: true });
  expect(await states()).toEqual(['missing', 'applied']);
});

it('keeps tables and records in the configured schema', async () => {
  await app.query('one', 'CREATE TABLE other (id int)');
  const url = `${app.url('one')}?schema=Tenant-1`;
  await migrate(app.configurations(['one'], { url }), on('one'));
  expect(await app.tables('one', 'Tenant-1')).toEqual(['_prisma_migrations', 'a', 'b']);
  expect(await app.tables('one')).toEqual(['other']);
});

it('uses public, like the client, where a schema is named after the user', async () => {
  await app.query('one', 'CREATE SCHEMA postgres');
  await ours();
  expect(await app.tables('one')).toEqual(['_prisma_migrations', 'a', 'b']);
});

describe('a rollback', () => {
  it('undoes nothing if one of the migrations has no down.sql', async () => {
    rmSync(join(app.root, 'prisma/migrations/1_a/down.sql'));
    await ours();
    expect(await undo(2)).toMatchObject({ code: 'IRREVERSIBLE_MIGRATION', reverted: [] });
    expect(await app.tables('one')).toContain('b');
  });

  it('leaves the migration applied if down.sql fails', async () => {
    app.add('3_c', 'SELECT 1', 'DROP TABLE a; SELECT 1 / 0');
    await ours();
    expect(await undo()).toMatchObject({ ok: false });
    expect(await app.tables('one')).toContain('a');
    expect(await states()).toEqual(['applied', 'applied', 'applied']);
  });

  it('shows it as failed if down.sql stops halfway', async () => {
    app.add('3_c', 'CREATE INDEX i ON a (id)', 'DROP INDEX CONCURRENTLY i; SELECT 1 / 0');
    await ours();
    await undo();
    expect(await states()).toEqual(['applied', 'applied', 'failed']);
    await resolve('3_c', 'rolled-back');
    expect(await ours()).toMatchObject({ ok: true, applied: ['3_c'] });
  });
});
