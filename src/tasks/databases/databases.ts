import { existsSync } from 'node:fs';
import type { Client } from 'pg';
import { connectedTo } from '../../context/connected-to';
import { createDatabase } from './database-server';
import { announcing } from '../migrations/deploy';
import { dropperFor, type Drop } from './dropper';
import { checkEnvironments, locate, type Located } from './environment-guard';
import { isolateLoaded } from '../isolation/upkeep';
import { Groups } from '../migrations/groups';
import { watchSequences } from '../sequences/later-sequences';
import { checkNothingLeftOut } from '../migrations/left-out';
import { withMigrationLock } from '../migrations/migration-lock';
import {
  allPending,
  checkMigratorOptions,
  migrateOne,
  MIGRATOR_OPTIONS,
  type Migrated,
  type MigratorOptions,
} from '../migrations/migrator';
import { checkNotRecordedElsewhere, pendingOf } from '../migrations/other-records';
import { appSchemaOf, type RecordTable } from '../migrations/record-tables';
import { dumpFileOf, loadDump } from '../dumps/schema-dump';
import { seedDatabase } from '../scripts';
import { Task, type TaskOptions, type TaskReport, type TaskSource } from '../task';

/** Only a reset says where the database is. */
export interface Prepared extends Migrated, Partial<Located> {
  created: boolean;
  /** Whether its schema came from the group's dump. */
  loaded: boolean;
  /** The tables that got row isolation, if this run built the schema of a class with `isolateRows`. */
  isolated?: string[];
  seeded: boolean;
}

type PrepareOptions = Omit<MigratorOptions, 'dryRun'>;

const PREPARE_OPTIONS = MIGRATOR_OPTIONS.filter((name) => name !== 'dryRun');

/**
 * Creates each database that does not exist.
 *
 * @example
 * ```ts
 * const { ok, databases } = await createDatabases(handler, { database: 'shard_*' });
 * ```
 */
export async function createDatabases(
  source: TaskSource,
  options: TaskOptions = {},
): Promise<TaskReport<{ created: boolean }>> {
  return await (
    await Task.start('db:create', source, options)
  ).each(async (config) => ({
    created: await createDatabase(config),
  }));
}

/**
 * Drops each database. It needs `force` in production, and where a database says it is another environment's.
 *
 * @example
 * ```ts
 * const { ok } = await dropDatabases(loadConfigurations({ env: 'test' }));
 * ```
 */
export async function dropDatabases(
  source: TaskSource,
  options: TaskOptions = {},
): Promise<TaskReport<Located & { dropped: boolean }>> {
  const task = await Task.start('db:drop', source, options);
  const drop = await dropperFor(task, { rebuilds: false });
  return await task.each(async (config) => ({
    dropped: await drop(config),
    ...locate(task, config),
  }));
}

/**
 * Brings each database up to date from any state: creates it, loads the dump, migrates, seeds.
 *
 * @example
 * ```ts
 * const { ok, databases } = await prepareDatabases(handler);
 * if (!ok) console.error(databases.filter(({ error }) => error));
 * ```
 */
export async function prepareDatabases(
  source: TaskSource,
  options: PrepareOptions = {},
): Promise<TaskReport<Prepared>> {
  const task = await Task.start('db:prepare', source, options, PREPARE_OPTIONS, announcing);
  return await prepare(task, options, false);
}

/**
 * As `prepareDatabases`, but it also seeds databases that already had their schema.
 *
 * @example
 * ```ts
 * const { ok } = await setupDatabases(loadConfigurations({ env: 'development' }));
 * ```
 */
export async function setupDatabases(
  source: TaskSource,
  options: PrepareOptions = {},
): Promise<TaskReport<Prepared>> {
  const task = await Task.start('db:setup', source, options, PREPARE_OPTIONS);
  await checkEnvironments(task, 'schema');
  return await prepare(task, options, true);
}

/**
 * Drops each database, and sets it up again.
 *
 * @example
 * ```ts
 * const { ok } = await resetDatabases(loadConfigurations({ env: 'test' }));
 * ```
 */
export async function resetDatabases(
  source: TaskSource,
  options: PrepareOptions = {},
): Promise<TaskReport<Prepared>> {
  const task = await Task.start('db:reset', source, options, PREPARE_OPTIONS);
  return await prepare(task, options, true, await dropperFor(task, { rebuilds: true }));
}

async function prepare(
  task: Task,
  options: PrepareOptions,
  alwaysSeed: boolean,
  drop?: Drop,
): Promise<TaskReport<Prepared>> {
  checkMigratorOptions(task.name, options);
  const groups = await new Groups(task).loadSelected();
  await checkNothingLeftOut(task, groups);
  const later = await watchSequences(task, groups);
  const fresh = new Set<string>();
  const report = await task.each<Prepared>(
    async (config, partial) => {
      const dropped = await drop?.(config);
      if (drop) Object.assign(partial, locate(task, config));
      // A tenant whose directory is also reset is dropped and not recreated.
      const { directory, schema } = task.runTime.get(config.name) ?? {};
      if (drop && directory && task.selected.some((one) => task.identities.areOne(one, directory)))
        return {};
      Object.assign(partial, {
        created: await createDatabase(config, { wasDropped: dropped && schema === undefined }),
        loaded: false,
        seeded: false,
      });
      const group = await groups.of(config);
      const dump = dumpFileOf(task, group);
      await task.withOwnSession(config, (client) =>
        withMigrationLock(client, async () => {
          const history = await group.set.historyOn(client, config);
          const wasEmpty = await isEmpty(client, await appSchemaOf(task, config), history.tables);
          if (wasEmpty && dump && existsSync(dump)) {
            const pending = pendingOf(await history.states());
            await checkNotRecordedElsewhere(client, config, group, history, pending);
            await loadDump(client, config, group, dump);
            partial.loaded = true;
          }
          await migrateOne(client, config, group, options, allPending, partial);
          const wasBuilt = partial.created || partial.loaded || partial.applied?.length;
          if (wasEmpty && wasBuilt) {
            const isolated = await isolateLoaded({ task, client, config }, options);
            if (isolated.length > 0) partial.isolated = isolated;
          }
          if (alwaysSeed || (wasEmpty && wasBuilt)) fresh.add(config.name);
        }),
      );
      return {};
    },
    { canary: options.canary },
  );

  for (const manager of report.ok && options.database === undefined ? task.topology.managers : [])
    await connectedTo({ role: 'writing' }, () =>
      manager.directory?.directoryFor(manager).install(),
    );

  await later.interleave();

  // Last, since one database's seeds may write to the others.
  const databases = [...report.databases];
  const configs = task.selected.filter(({ name, seeds }) => seeds && fresh.has(name));
  const seeded = await task.each(async (config) => ({ seeded: await seedDatabase(task, config) }), {
    configs,
    quiet: true,
  });
  for (const result of seeded.databases) {
    const at = databases.findIndex(({ name }) => name === result.name);
    databases[at] = { ...databases[at], ...result };
  }
  return { ok: report.ok && seeded.ok, databases };
}

/**
 * Whether the schema has no tables or views, other than those of extensions and the migrations
 * table.
 */
async function isEmpty(
  client: Client,
  appSchema: string | undefined,
  records: readonly RecordTable[],
): Promise<boolean> {
  const { rowCount } = await client.query(
    `SELECT FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
      WHERE nspname IN (current_schema(), $2) AND relkind IN ('r', 'p', 'v', 'm') AND relname <> ALL ($1)
        AND NOT EXISTS (SELECT FROM pg_depend WHERE classid = 'pg_class'::regclass AND objid = c.oid AND deptype = 'e')
      LIMIT 1`,
    [records.map(({ name }) => name), appSchema],
  );
  return rowCount === 0;
}
