import { ConnectsToError, listNames } from '../../errors';
import { Task, type TaskOptions, type TaskReport, type TaskSource } from '../task';
import { Groups } from './groups';
import type { MigrationState } from './history';
import { checkNothingLeftOut, warnOfLeftOut } from './left-out';
import { isApplied } from './migrator';
import { checkNotRecordedElsewhere, pendingOf, RECORDED_ELSEWHERE } from './other-records';

export interface MigrationStatus {
  version: string | null;
  migrations: MigrationState[];
  /** Its `migrations_paths`, which name its group. */
  paths: readonly string[];
}

/**
 * Each database's migrations and their states. It changes nothing, and waits for no lock.
 *
 * @example
 * ```ts
 * const { databases } = await migrationStatus(handler);
 * for (const { name, migrations } of databases) console.log(name, migrations);
 * ```
 */
export async function migrationStatus(
  source: TaskSource,
  options: TaskOptions = {},
): Promise<TaskReport<MigrationStatus>> {
  return await statusOf(await Task.start('db:migrate:status', source, options), warnOfLeftOut);
}

/**
 * For start-up: raises if a database lacks a migration. One that cannot be reached is reported.
 *
 * @example
 * ```ts
 * await checkPendingMigrations(handler);
 * app.listen(3000);
 * ```
 */
export async function checkPendingMigrations(
  source: TaskSource,
  options: TaskOptions = {},
): Promise<TaskReport<MigrationStatus>> {
  const task = await Task.start('db:migrate:status', source, options);
  // An app's start-up does not pay for a search of its folders, unless there is nothing to check.
  const warnIfEmpty = async (_task: Task, groups: Groups): Promise<void> => {
    const all = await Promise.all(task.selected.map((config) => groups.of(config)));
    if (all.every(({ set }) => set.migrations.length === 0)) await warnOfLeftOut(task, groups);
  };
  return checkNonePending(await statusOf(task, warnIfEmpty));
}

/**
 * Fails a deploy if migrations are pending. It also fails if the configuration hides migrations or
 * databases from it.
 */
export async function abortIfPending(
  source: TaskSource,
  options: TaskOptions,
): Promise<TaskReport<MigrationStatus>> {
  const task = await Task.start('db:abort_if_pending_migrations', source, options);
  return checkNonePending(await statusOf(task, checkNothingLeftOut));
}

async function statusOf(
  task: Task,
  checkLeftOut: (task: Task, groups: Groups) => Promise<void>,
): Promise<TaskReport<MigrationStatus>> {
  const groups = await new Groups(task).loadSelected();
  await checkLeftOut(task, groups);
  return await task.each<MigrationStatus>((config, partial) =>
    task.withClient(config, async (client) => {
      const group = await groups.of(config);
      const history = await group.set.historyOn(client, config);
      const migrations = await history.states();
      const version = migrations.findLast(isApplied)?.version ?? null;
      Object.assign(partial, { version, migrations, paths: config.migrationsPaths });
      await checkNotRecordedElsewhere(client, config, group, history, pendingOf(migrations));
      return {};
    }),
  );
}

function checkNonePending(report: TaskReport<MigrationStatus>): TaskReport<MigrationStatus> {
  const behind = report.databases.filter(
    ({ migrations }) => migrations && !migrations.every(isApplied),
  );
  if (behind.length === 0) return report;
  const cure = behind.find(({ code }) => code === RECORDED_ELSEWHERE)?.error;
  throw new ConnectsToError(
    'MIGRATIONS_PENDING',
    `Migrations are pending on ${listNames(behind.map(({ name }) => name))}. ${cure ?? 'Run connects-to db:migrate.'}`,
  );
}
