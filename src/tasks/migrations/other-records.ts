import type { Client } from 'pg';
import type { DatabaseConfig } from '../../config/database-config';
import { ConnectsToError, listNames } from '../../errors';
import { withConnection } from '../../postgres/admin';
import { isSameTable, quotedTable } from '../../postgres/names';
import { allEntries } from '../all-entries';
import type { Group } from './groups';
import type { History, Migration, MigrationState } from './history';
import { configuredHome } from '../admin/home-schema';
import { findRecordTables, RECORD_COLUMNS, type RecordTable } from './record-tables';
import { findDirectories, runTimeShards } from '../tenants/run-time-shards';
import type { Task } from '../task';

export const RECORDED_ELSEWHERE = 'MIGRATION_RECORDED_ELSEWHERE';

export function pendingOf(states: readonly MigrationState[]): MigrationState[] {
  return states.filter(({ state }) => state === 'pending');
}

/**
 * Throws if another migrations table records one of these migrations. The settings then name the
 * wrong table, and the migration would run twice, or be reverted while still recorded there.
 */
export async function checkNotRecordedElsewhere(
  client: Client,
  config: DatabaseConfig,
  group: Group,
  history: History,
  migrations: readonly Migration[],
): Promise<void> {
  const { task, set } = group;
  const [own] = history.tables;
  if (migrations.length === 0 || !set.orm || !own) return;
  const others = (await findRecordTables(client, set.orm)).filter(
    (table) => !history.tables.some((one) => isSameTable(one, table)),
  );
  if (others.length === 0) return;
  // A tenant that was given a schema has nothing outside it.
  const isTenant = task.runTime.get(config.name)?.schema !== undefined;
  const { rows: path } = await client.query<{ schema: string }>(
    'SELECT unnest(current_schemas(false)) AS schema',
  );
  // An entry with its own schema may share the database with schemas that no entry names, such as
  // preview deployments.
  const isInReach = (schema: string): boolean =>
    !isTenant &&
    (own.schema === 'public' ||
      path.some((one) => one.schema === schema) ||
      migrations.some((migration) => set.names?.(migration, schema)));

  const [column] = RECORD_COLUMNS[set.orm];
  const isDone = set.orm === 'prisma' ? 'rolled_back_at IS NULL' : 'true';
  for (const table of others) {
    const isBeside = table.schema === own.schema;
    if (!isBeside && !isInReach(table.schema)) continue;
    if (await isAnotherEntrys(task, config, table, isBeside)) continue;
    const { rows } = await client.query<{ name: string }>(
      `SELECT DISTINCT ${column}::text AS name FROM ${quotedTable(table)}
        WHERE ${column}::text = ANY ($1) AND ${isDone} ORDER BY 1`,
      [migrations.map(({ name }) => name)],
    );
    if (rows.length === 0) continue;
    if (!isBeside && (await isTenantSchema(task, table.schema))) continue;
    throw new ConnectsToError(
      RECORDED_ELSEWHERE,
      `${table.schema}.${table.name} records ${listNames(rows.map(({ name }) => name))}, but the history of ${config.name} is read from ${own.schema}.${own.name}. Nothing was run. ${cureFor(group, table, own)}`,
    );
  }
}

function cureFor({ set }: Group, table: RecordTable, own: RecordTable): string {
  const isRenamed = table.name !== own.name && set.orm === 'typeorm';
  const isMoved = table.schema !== own.schema;
  const settings = [
    ...(isRenamed ? [`migrations_table: ${table.name}`] : []),
    ...(isMoved ? [`schema_search_path: ${table.schema}`] : []),
  ];
  const options = [...(isRenamed ? ['migrationsTableName'] : []), ...(isMoved ? ['schema'] : [])];
  const app =
    set.orm === 'typeorm' ? `, or give --app a dataSource with that ${options.join(' and ')}` : '';
  return [
    settings.length > 0 && `If that is its history, set ${settings.join(' and ')}${app}.`,
    isMoved
      ? "If it is another shard's or app's, give its schema an entry with database_tasks: false."
      : 'If it is an old copy, drop it.',
  ]
    .filter(Boolean)
    .join(' ');
}

/** Shards and environments may share a database by schema, and groups a schema by table. */
async function isAnotherEntrys(
  task: Task,
  config: DatabaseConfig,
  table: RecordTable,
  isBeside: boolean,
): Promise<boolean> {
  const owners = allEntries(task, { includeHidden: true })
    .filter(({ env, name }) => env !== config.env || name !== config.name)
    .filter((other) => configuredHome(other) === table.schema)
    .filter(
      (other) =>
        !isBeside ||
        (other.migrationsTable === table.name &&
          other.migrationsPaths.join() !== config.migrationsPaths.join()),
    );
  return (await task.identities.sharing(config, owners)).length > 0;
}

/**
 * Queries the directory, since the task's list lacks tenants that are being created or that
 * `--database` left out.
 */
export async function isTenantSchema(task: Task, schema: string): Promise<boolean> {
  if ([...task.runTime.values()].some((one) => one.schema === schema)) return true;
  for (const directory of await findDirectories(task, () => {})) {
    const rows = await withConnection(directory, (ask) =>
      ask('SELECT FROM connects_to.shards WHERE schema = $1', [schema]),
    );
    if (rows.length > 0) return true;
  }
  return (await runTimeShards(task, [])).some((one) => one.schema === schema);
}
