import type { Client } from 'pg';
import type { DatabaseConfig } from '../../../config/database-config';
import { quotedTable } from '../../../postgres/names';
import type { Migration } from '../history';
import { typeormTablesOf, type RecordTable } from '../record-tables';
import type { Task } from '../../task';

/** A row of TypeORM's table. */
export interface TypeormRecord {
  readonly name: string;
  readonly timestamp: string;
}

interface Reading {
  /** In the order in which they were applied. */
  readonly records: readonly TypeormRecord[];
  /** Whether the table for new records exists. */
  readonly hasTable: boolean;
  readonly hasMark: boolean;
}

/**
 * One database's migration records. A run without the app's DataSource, and every run of release
 * 0.1, writes them to the default table. If that has happened, both tables are read, so that no
 * migration runs twice.
 */
export class TypeormRecords {
  private constructor(
    private readonly client: Client,
    /** New records go to the first. */
    readonly tables: readonly [RecordTable, ...RecordTable[]],
  ) {}

  /** `makesSchema` says whether a migration creates that schema, which must then not exist before. */
  static async on(
    client: Client,
    task: Task,
    config: DatabaseConfig,
    migrations: readonly Migration[],
    makesSchema: (schema: string) => boolean,
  ): Promise<TypeormRecords> {
    const { own, plain, former } = await typeormTablesOf(client, task, config);
    const known = new Set(migrations.map(({ name }) => name));
    const namesIn = async (table: RecordTable): Promise<string[]> =>
      (await read(client, table)).map(({ name }) => name).filter((name) => known.has(name));

    const earlier = former ? await namesIn(former) : [];
    if (!former || earlier.length === 0) {
      const mustWait =
        own.schema !== plain.schema && makesSchema(own.schema) && !(await exists(client, own));
      return new TypeormRecords(client, [mustWait ? plain : own]);
    }
    const recorded = await namesIn(own);
    if (earlier.some((name) => !recorded.includes(name))) {
      const [from, to] = [former, own].map(({ schema, name }) => `${schema}.${name}`);
      task.warn(
        'CONNECTS_TO_SPLIT_HISTORY',
        `${from} records migrations that ${to} lacks, which is the table of the DataSource's migrationsTableName and schema. They count as applied here, but TypeORM's own commands would run them again. Move those rows to ${to}, or set the DataSource to ${from}.`,
      );
    }
    // While the configured table is empty, the default one stays in use, so that a deploy without
    // --app finds every record.
    return new TypeormRecords(client, recorded.length > 0 ? [own, former] : [former, own]);
  }

  /** `mark` names a table to look for in the same round trip. */
  async read(mark?: string): Promise<Reading> {
    // Only in the current schema: a later one on the search path may hold another tenant's mark.
    const [hasMark = false, ...present] = await whichExist(this.client, [
      { name: mark },
      ...this.tables,
    ]);
    const records: TypeormRecord[] = [];
    for (const table of this.tables.filter((_table, at) => present[at]).reverse())
      records.push(...(await rowsOf(this.client, table)));
    return { records, hasTable: present[0] ?? false, hasMark };
  }

  async remove({ name }: Migration): Promise<void> {
    for (const table of this.tables) {
      if (await exists(this.client, table))
        await this.client.query(`DELETE FROM ${quotedTable(table)} WHERE name = $1`, [name]);
    }
  }
}

async function read(client: Client, table: RecordTable): Promise<TypeormRecord[]> {
  return (await exists(client, table)) ? await rowsOf(client, table) : [];
}

async function rowsOf(client: Client, table: RecordTable): Promise<TypeormRecord[]> {
  const { rows } = await client.query<Partial<TypeormRecord> & { id?: number }>(
    `SELECT * FROM ${quotedTable(table)}`,
  );
  return rows
    .sort((a, b) => Number(a.id) - Number(b.id))
    .map(({ name = '', timestamp = '' }) => ({ name, timestamp: String(timestamp) }));
}

async function exists(client: Client, table: RecordTable): Promise<boolean> {
  return (await whichExist(client, [table]))[0] === true;
}

/** A table with no schema is looked for in the current one. */
async function whichExist(
  client: Client,
  tables: readonly { schema?: string; name: string | undefined }[],
): Promise<boolean[]> {
  const tests = tables.map(
    (_table, at) => `EXISTS (SELECT FROM pg_class WHERE relname = $${2 * at + 1} AND relnamespace =
      (SELECT oid FROM pg_namespace WHERE nspname = coalesce($${2 * at + 2}, current_schema())))`,
  );
  const { rows } = await client.query<boolean[]>({
    text: `SELECT ${tests.join(', ')}`,
    values: tables.flatMap(({ schema, name }) => [name, schema]),
    rowMode: 'array',
  });
  return rows[0] ?? [];
}
