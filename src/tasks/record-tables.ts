import { escapeIdentifier, type Client } from 'pg';
import type { DatabaseConfig } from '../config/database-config';
import { placeOf } from '../pool/budget';
import { migrationsTableOf } from './app-options';
import { configuredHome, homeSchema, searchedSchemas } from './home-schema';
import type { Task } from './task';

/** A table that holds an ORM's records of migrations. */
export interface RecordTable {
  readonly schema: string;
  readonly name: string;
}

/** The columns by which each ORM's table is known, under any name. The first names a migration. */
export const RECORD_COLUMNS = {
  typeorm: ['name', 'id', 'timestamp'],
  prisma: ['migration_name', 'checksum', 'finished_at', 'rolled_back_at'],
} as const;

export type Orm = keyof typeof RECORD_COLUMNS;

export function quotedTable({ schema, name }: RecordTable): string {
  return `${escapeIdentifier(schema)}.${escapeIdentifier(name)}`;
}

export function isSameTable(one: RecordTable, other: RecordTable): boolean {
  return one.schema === other.schema && one.name === other.name;
}

/** Every table of the database that has the shape of an ORM's records, and that this user may read. */
export async function findRecordTables(
  client: Client,
  orm: Orm,
  named?: string,
): Promise<RecordTable[]> {
  const { rows } = await client.query<RecordTable>(
    `SELECT nspname AS schema, relname AS name
       FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
      WHERE relkind = 'r' AND relpersistence <> 't' AND relnatts <= 12 AND relname = coalesce($2, relname)
        AND c.oid IN (SELECT attrelid FROM pg_attribute
                       WHERE attname = ANY ($1::name[]) AND NOT attisdropped
                         AND (attname <> 'timestamp' OR atttypid = 'int8'::regtype)
                       GROUP BY 1 HAVING count(*) = cardinality($1::name[]))
        AND has_schema_privilege(n.oid, 'USAGE') AND has_table_privilege(c.oid, 'SELECT')
      ORDER BY 1, 2`,
    [RECORD_COLUMNS[orm], named],
  );
  return rows;
}

/** The DataSource's `schema`, but not for an entry that is one schema among its database's shards. */
export function appSchemaOf(task: Task, config: DatabaseConfig): string | undefined {
  const { schema } = task.app;
  if (!schema || searchedSchemas(config).length === 0) return schema || undefined;
  if (task.runTime.get(config.name)?.schema !== undefined) return undefined;
  const hasNeighbour = task.configurations
    .configsFor()
    .filter(({ isPostgres }) => isPostgres)
    .map((other) => task.topology.redirected(other))
    .some(
      (other) =>
        placeOf(other) === placeOf(config) && configuredHome(other) !== configuredHome(config),
    );
  return hasNeighbour ? undefined : schema;
}

/**
 * Where TypeORM's records are. `own` is the table that the settings name. `former` is the one that
 * a run without the DataSource writes, if that is another table and exists.
 */
export async function typeormTablesOf(
  client: Client,
  task: Task,
  config: DatabaseConfig,
): Promise<{ own: RecordTable; plain: RecordTable; former: RecordTable | undefined }> {
  // Only the current schema: a later one on the search path may hold another tenant's records.
  const schema = await homeSchema(client, config);
  const { rows } = await client.query<{ name: string | null }>('SELECT current_schema() AS name');
  const current = searchedSchemas(config).length > 0 ? schema : (rows[0]?.name ?? schema);
  const plain = { schema: current, name: config.migrationsTable };
  const own = {
    schema: appSchemaOf(task, config) ?? current,
    name: migrationsTableOf(config, task.app),
  };
  const found = isSameTable(own, plain)
    ? []
    : await findRecordTables(client, 'typeorm', plain.name);
  return { own, plain, former: found.find((table) => isSameTable(table, plain)) };
}

/** For a task that loads no migration, and must not take these for the app's tables. */
export async function typeormTableList(
  client: Client,
  task: Task,
  config: DatabaseConfig,
): Promise<RecordTable[]> {
  const { own, former } = await typeormTablesOf(client, task, config);
  return former ? [own, former] : [own];
}
