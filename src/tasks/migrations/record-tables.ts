import type { Client } from 'pg';
import type { DatabaseConfig } from '../../config/database-config';
import { isSameTable } from '../../postgres/names';
import { allEntries } from '../all-entries';
import { metadataTableOf, migrationsTableOf } from '../app/app-options';
import { configuredHome, homeSchema, searchedSchemas } from '../admin/home-schema';
import { schemaTenantOf } from './schema-tenant';
import type { Task } from '../task';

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

/** Every table of the database that has the shape of an ORM's records, and that this user may read. */
export async function findRecordTables(
  client: Client,
  orm: Orm,
  named?: string,
): Promise<RecordTable[]> {
  // It avoids joins, which a new session takes several times as long to plan. Lower OIDs are system
  // tables.
  const { rows } = await client.query<RecordTable>(
    `SELECT (SELECT nspname FROM pg_namespace WHERE oid = relnamespace) AS schema, relname AS name
       FROM pg_class c
      WHERE oid >= 16384 AND relkind = 'r' AND relpersistence <> 't' AND relnatts <= 12
        AND relname = coalesce($2, relname)
        AND $1::name[] <@ ARRAY(SELECT attname FROM pg_attribute
                                 WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped
                                   AND (attname <> 'timestamp' OR atttypid = 'int8'::regtype))
        AND has_schema_privilege(relnamespace, 'USAGE') AND has_table_privilege(oid, 'SELECT')
      ORDER BY 1, 2`,
    [RECORD_COLUMNS[orm], named],
  );
  return rows;
}

/** The DataSource's `schema`, but not for an entry that is one schema among others of its database. */
export async function appSchemaOf(task: Task, config: DatabaseConfig): Promise<string | undefined> {
  const { schema } = task.app;
  return schema && (await mayUse(task, config, schema)) ? schema : undefined;
}

/** Tenants, shards and environments that share a database would share one history in `schema`. */
async function mayUse(task: Task, config: DatabaseConfig, schema: string): Promise<boolean> {
  if (searchedSchemas(config).length === 0) return true;
  if (schemaTenantOf(task, config)) return false;
  const home = configuredHome(config);
  const others = allEntries(task, { includeHidden: false })
    .filter(({ env }) => env === task.configurations.env || home !== schema)
    .filter((other) => configuredHome(other) !== home);
  return (await task.identities.sharing(config, others)).length === 0;
}

/** As in TypeORM, `meta.history` is the table `history` of the schema `meta`. */
function parseTable(written: string): { schema?: string; name: string } {
  const [, schema, name] = /^([^.]+)\.([^.]+)$/.exec(written) ?? [];
  return schema && name ? { schema, name } : { name: written };
}

async function recordSchemaOf(client: Client, config: DatabaseConfig): Promise<string> {
  if (searchedSchemas(config).length > 0) return await homeSchema(client, config);
  const { rows } = await client.query<{ name: string | null }>('SELECT current_schema() AS name');
  return rows[0]?.name ?? 'public';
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
  const current = await recordSchemaOf(client, config);
  const tableOf = async (written: string, fallback: string): Promise<RecordTable> => {
    const { schema: named, name } = parseTable(written);
    if (named === undefined) return { schema: fallback, name };
    const holds = config.states('migrations_table')
      ? !schemaTenantOf(task, config)
      : await mayUse(task, config, named);
    return { schema: holds ? named : current, name };
  };
  const plain = await tableOf(config.migrationsTable, current);
  const own = await tableOf(
    migrationsTableOf(config, task.app),
    (await appSchemaOf(task, config)) ?? current,
  );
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

/** The names of TypeORM's migrations and metadata tables, which a table map leaves out. */
export async function bookkeepingTables(
  client: Client,
  task: Task,
  config: DatabaseConfig,
): Promise<string[]> {
  const tables = await typeormTableList(client, task, config);
  return [...tables.map(({ name }) => name), metadataTableOf(task.app)];
}
