import { afterEach, beforeEach, expect, it } from '@jest/globals';
import { ConnectionHandler, ConnectsTo } from 'connects-to';
import {
  doctor,
  dumpSchema,
  interleaveSequences,
  loadSchema,
  migrate,
  prepareDatabases,
} from 'connects-to/tasks';
import { useWarnings } from '../support/warnings';
import { SHARDS, useTypeormApp } from './typeorm-app';

const app = useTypeormApp();
const warnings = useWarnings();
const handlers: ConnectionHandler[] = [];
afterEach(() => Promise.all(handlers.splice(0).map((handler) => handler.close())));

const table = (name: string, type = 'serial') =>
  `CREATE TABLE ${name} (id ${type} PRIMARY KEY, tenant text)`;
const options = () => ({ root: app.root, database: 'shard_*' });
const shards = { one: { writing: 'shard_1' }, two: { writing: 'shard_2' } };

/** How far apart its ids are, and how many slots the shards have between them. */
async function spreadOf(name: string) {
  const ids: number[][] = [];
  for (const shard of SHARDS) {
    const sql = `INSERT INTO ${name} (tenant) VALUES ('a'), ('a') RETURNING id`;
    ids.push((await app.query(shard, sql)).map(({ id }) => Number(id)));
  }
  const step = ids[0]![1]! - ids[0]![0]!;
  return { step, slots: new Set(ids.map(([id]) => id! % step)).size };
}

async function doctorSays(source: Parameters<typeof doctor>[0], entities?: unknown[]) {
  const { databases } = await doctor(source, { ...options(), entities });
  return databases[0]?.checks?.find(({ check }) => check === 'sequences');
}

beforeEach(async () => {
  app.add(1, [table('first'), table('skipped')]);
  await migrate(app.configurations(), options());
});

const interleave = () =>
  interleaveSequences(app.configurations(), { ...options(), stride: 8, skip: 'skipped_id_seq' });

it('leaves a group alone that was never interleaved', async () => {
  app.add(2, table('later'));
  await migrate(app.configurations(), options());
  expect(await spreadOf('later')).toEqual({ step: 1, slots: 1 });
  expect(await doctorSays(app.configurations())).toBeUndefined();
});

it('interleaves a later table, one shard at a time too, and not one that was skipped', async () => {
  await interleave();
  app.add(2, table('later', 'int GENERATED ALWAYS AS IDENTITY'));
  for (const database of SHARDS) await migrate(app.configurations(), { ...options(), database });
  expect(await spreadOf('later')).toEqual({ step: 8, slots: 2 });
  expect(await spreadOf('skipped')).toEqual({ step: 1, slots: 1 });
  expect(await doctorSays(app.configurations())).toMatchObject({
    level: 'warning',
    message: expect.stringMatching(/are: skipped_id_seq\. Run db:sequences:interleave --stride 8/),
  });
});

it('names what it is not safe to interleave', async () => {
  await interleave();
  app.add(2, [
    table('units'),
    "INSERT INTO units (tenant) VALUES ('kg')",
    table('tight', 'int GENERATED ALWAYS AS IDENTITY (MAXVALUE 999)'),
    table('later'),
  ]);
  expect((await migrate(app.configurations(), options())).ok).toBe(true);
  expect(await spreadOf('later')).toEqual({ step: 8, slots: 2 });
  expect(await spreadOf('units')).toEqual({ step: 1, slots: 1 });
  expect(warnings.join()).toMatch(/tight_id_seq.*room.*units_id_seq.*has rows/);
});

it('asks nothing of global tables, and goes by the map for those that have rows', async () => {
  await interleave();
  const tables = { users: 'global', skipped: 'everywhere' } as const;
  const Tenant = ConnectsTo({ shards, shardBy: () => 'one', shardKey: 'tenant', tables })(class {});
  const [handler, entities] = [new ConnectionHandler(app.configurations()), [Tenant]];
  handlers.push(handler);
  app.add(2, [table('users'), table('later'), "INSERT INTO later (tenant) VALUES ('a')"]);
  await migrate(handler, { ...options(), entities });
  expect(await spreadOf('later')).toEqual({ step: 8, slots: 2 });
  expect(await spreadOf('users')).toEqual({ step: 1, slots: 1 });
  expect(await doctorSays(handler, entities)).toMatchObject({ level: 'ok' });
});

it('gives a slot to a shard that is prepared or loaded later', async () => {
  await interleave();
  await app.query('shard_2', 'DROP SCHEMA public CASCADE; CREATE SCHEMA public');
  await interleaveSequences(app.configurations(), {
    ...options(),
    skip: 'skipped_id_seq',
    stride: 64,
  });
  await prepareDatabases(app.configurations(), options());
  expect(await spreadOf('first')).toEqual({ step: 64, slots: 2 });

  await interleave();
  await dumpSchema(app.configurations(), options());
  expect((await loadSchema(app.configurations(), options())).ok).toBe(true);
  expect(await spreadOf('first')).toEqual({ step: 8, slots: 2 });
  expect(await spreadOf('skipped')).toEqual({ step: 1, slots: 1 });
});

it('interleaves a table again when a migration has dropped and created it', async () => {
  await interleave();
  app.add(2, ['DROP TABLE first, skipped', table('first'), table('skipped')]);
  await migrate(app.configurations(), options());
  expect(await spreadOf('first')).toEqual({ step: 8, slots: 2 });
  expect(await spreadOf('skipped')).toEqual({ step: 1, slots: 1 });
});

it('warns of a table that only some shards had, as after a killed run or a rollback', async () => {
  await interleave();
  await app.query('shard_1', table('later'));
  app.add(2, table('IF NOT EXISTS later'));
  await migrate(app.configurations(), options());
  expect(warnings).toEqual([expect.stringMatching(/from later_id_seq\. Some databases had it/)]);
  expect(await spreadOf('later')).toEqual({ step: 1, slots: 1 });
});
