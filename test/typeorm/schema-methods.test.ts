import { afterEach, beforeEach, describe, expect, it } from '@jest/globals';
import { connectedTo, ConnectsTo, ReadOnlyError } from 'connects-to';
import { createDataSource } from 'connects-to/typeorm';
import { EntitySchema, Table, TableColumn, type QueryRunner } from 'typeorm';
import { useBlog } from './blog';

const blog = useBlog();
const columns = { id: { type: Number, primary: true } };

describe("a runner's schema methods", () => {
  let runner: QueryRunner;
  beforeEach(() => void (runner = blog.dataSource.createQueryRunner()));
  afterEach(() => runner.release());

  it.each(['one', 'two'])("record a generated column under shard %s's database", async (shard) => {
    await blog.query(
      `shard_${shard}`,
      'CREATE TABLE typeorm_metadata (type text, database text, schema text, "table" text, name text, value text)',
    );
    const loud = { name: 'loud', type: 'text', asExpression: 'upper(title)' };

    await connectedTo({ shard }, async () => {
      await runner.addColumn('post', new TableColumn({ ...loud, generatedType: 'STORED' }));

      expect((await runner.getTable('post'))?.findColumnByName('loud')).toMatchObject(loud);
      await runner.dropColumn('post', 'loud');
    });
    expect(await blog.query(`shard_${shard}`, 'SELECT * FROM typeorm_metadata')).toEqual([]);
  });

  it("look for an entity's table in that entity's database", async () => {
    expect(await runner.hasTable('note')).toBe(true);
    expect(await connectedTo({ shard: 'one' }, () => runner.hasColumn('author', 'name'))).toBe(
      true,
    );
  });

  it('respect the write guard', async () => {
    await expect(
      connectedTo({ role: 'reading' }, () => runner.dropColumn('author', 'name')),
    ).rejects.toThrow(ReadOnlyError);
  });
});

describe('with a search path', () => {
  const open = async (schema: string, entity: EntitySchema) => {
    await blog.query('primary', `CREATE SCHEMA ${schema}`);
    const writing = { ...blog.settings('primary'), schema_search_path: schema };
    const entities = [ConnectsTo({ database: { writing } })(entity)];
    return await createDataSource(blog.handler, { entities }).initialize();
  };

  it('a runner finds and changes a table in the current schema', async () => {
    const own = await open('apart', new EntitySchema({ name: 'part', columns }));
    const runner = own.createQueryRunner();

    await runner.createTable(new Table({ name: 'part', columns: [{ name: 'id', type: 'int' }] }));
    await runner.addColumn('part', new TableColumn({ name: 'size', type: 'int' }));
    const table = await runner.getTable('part');
    await runner.release();

    expect([table?.schema, table?.columns.length]).toEqual(['apart', 2]);
  });

  it("clear() empties the table in the entity's schema, and not its namesake", async () => {
    const Plan = new EntitySchema({ name: 'plan', schema: 'public', columns });
    const own = await open('nearer', Plan);
    for (const schema of ['public', 'nearer'])
      await blog.query('primary', `CREATE TABLE ${schema}.plan AS SELECT 1 AS id`);

    await own.manager.clear(Plan);

    expect(await blog.ids('primary', 'public.plan')).toEqual([]);
    expect(await blog.ids('primary', 'nearer.plan')).toEqual([1]);
  });
});
