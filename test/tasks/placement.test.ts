import { beforeAll, expect, it } from '@jest/globals';
import {
  byList,
  ConnectionHandler,
  ConnectsTo,
  DatabaseConfigurations,
  ShardKey,
} from 'connects-to';
import { doctor } from 'connects-to/tasks';
import { createDataSource } from 'connects-to/typeorm';
import { BaseEntity, Column, Entity, EntitySchema, PrimaryColumn } from 'typeorm';
import { useDatabases } from '../support/databases';

const { settings, query } = useDatabases(['one', 'two']);
const shards = { a: { writing: 'one' }, b: { writing: 'one' }, c: { writing: 'two' } };
const shardBy = byList({ 1: 'a', 2: 'b', 3: 'c' });

@ConnectsTo({ shards, shardBy })
abstract class Marked {}

@Entity('Invoices')
class Invoice extends Marked {
  @PrimaryColumn() id!: number;
  @ShardKey() @Column({ name: 'owner' }) accountId!: number;
}

async function placement(target: object, entities?: object[]) {
  const test = { one: settings('one'), two: settings('two') };
  const handler = new ConnectionHandler(
    new DatabaseConfigurations({ test }, { env: 'test', vars: {} }),
  );
  await handler.shardNames(target);
  const { databases } = await doctor(handler, { root: __dirname, entities }).finally(() =>
    handler.close(),
  );
  return databases.map(({ checks }) => {
    const found = checks?.find(({ check }) => check === 'placement');
    return found && `${found.level}: ${found.message}`;
  });
}

beforeAll(async () => {
  const tables =
    'CREATE TABLE note (tenant_id bigint); CREATE TABLE "Invoices" (id int, owner int)';
  await query(
    'one',
    `${tables}; INSERT INTO note VALUES (1), (2), (NULL); INSERT INTO "Invoices" VALUES (1, 3)`,
  );
  await query(
    'two',
    `${tables}; INSERT INTO note VALUES (3), (1), (1), (9); INSERT INTO "Invoices" VALUES (1, 3)`,
  );
});

it("finds misplaced rows by a class's shardKey, where shards may share a database", async () => {
  expect(await placement(ConnectsTo({ shards, shardBy, shardKey: 'tenantId' })(class {}))).toEqual([
    'ok: Every sampled key belongs here: note (2 keys).',
    expect.stringMatching(
      /^error: note.tenant_id: 2 of 3 .* "1" belongs on "a", "9" belongs on no shard/,
    ),
  ]);
});

it("finds them by an entity's @ShardKey column", async () => {
  expect(await placement(Marked, [Invoice])).toEqual([
    expect.stringMatching(/^error: Invoices.owner: 1 of 1 .* "3" belongs on "c"/),
    expect.stringMatching(/^ok/),
  ]);
});

it("leaves Active Record classes with the app's own DataSource", async () => {
  @Entity('Invoices')
  class Decorated extends BaseEntity {
    @PrimaryColumn() id!: number;
  }
  class Described extends BaseEntity {}
  const schema = new EntitySchema<object>({
    name: 'Described',
    target: Described,
    tableName: 'note',
    columns: { tenant_id: { type: 'bigint', primary: true } },
  });
  const handler = new ConnectionHandler(
    new DatabaseConfigurations({ test: { primary: settings('one') } }, { env: 'test', vars: {} }),
  );
  try {
    await createDataSource(handler, { entities: [Decorated, schema] }).initialize();

    await placement(Marked, [Invoice, Decorated, schema]);

    expect([await Decorated.count(), await Described.count()]).toEqual([1, 3]);
  } finally {
    await handler.close();
  }
});

it('warns that it checked nothing, where no column has the name of the key', async () => {
  const [verdict] = await placement(ConnectsTo({ shards, shardBy, shardKey: 'org' })(class {}));
  expect(verdict).toMatch(/^warning: Found no column org, so its keys are not checked/);
});

it('reads a key with no time zone as UTC, as Prisma does', async () => {
  await query('one', "CREATE TABLE visit AS SELECT '2024-01-01'::date AS day");
  const seen: unknown[] = [];
  const byDay = (key: unknown) => (seen.push(key), 'a');
  await placement(ConnectsTo({ shards, shardBy: byDay, shardKey: 'day' })(class {}));
  expect(seen.map((key) => (key as Date).toISOString())).toEqual(['2024-01-01T00:00:00.000Z']);
});

it('says nothing of a class that has no strategy', async () => {
  expect(await placement(ConnectsTo({ shards })(class {}))).toEqual([undefined, undefined]);
});
