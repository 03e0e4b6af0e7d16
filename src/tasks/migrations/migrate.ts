import type { Client } from 'pg';
import type { DatabaseConfig } from '../../config/database-config';
import { ConfigurationError, ConnectsToError, listNames, quoteName } from '../../errors';
import { announcing, retract } from './deploy';
import { Groups } from './groups';
import { type Migration, type MigrationState } from './history';
import { watchSequences } from '../sequences/later-sequences';
import { checkNothingLeftOut, warnOfLeftOut } from './left-out';
import { withMigrationLock } from './migration-lock';
import {
  allPending,
  checkMigratorOptions,
  isApplied,
  migrateOne,
  MIGRATOR_OPTIONS,
  type Migrated,
  type MigratorOptions,
  type Planner,
} from './migrator';
import { checkNotRecordedElsewhere, pendingOf, RECORDED_ELSEWHERE } from './other-records';
import { Task, type TaskOptions, type TaskReport, type TaskSource } from '../task';
import { checkCount } from '../../arguments';

/** A migration's version, or its whole name. */
type Version = string | number;
type Report = Promise<TaskReport<Migrated>>;

export interface MigrationStatus {
  version: string | null;
  migrations: MigrationState[];
  /** Its `migrations_paths`, which name its group. */
  paths: readonly string[];
}

/**
 * Applies pending migrations. With `to`, it stops there, and undoes later ones; `0` undoes all.
 *
 * @example
 * ```ts
 * const { ok, databases } = await migrate(handler);
 * if (!ok) console.error(databases.filter(({ error }) => error));
 * ```
 */
export async function migrate(
  source: TaskSource,
  options: MigratorOptions & { readonly to?: Version | undefined } = {},
): Report {
  const task = new Task('db:migrate', source, options, [...MIGRATOR_OPTIONS, 'to']);
  return await task.run(
    async () => await migrateTo(await Migrations.of(task, options), options),
    options.to === undefined && !options.dryRun ? announcing : undefined,
  );
}

async function migrateTo(run: Migrations, options: { readonly to?: Version | undefined }): Report {
  await checkNothingLeftOut(run.task, run.groups);
  if (options.to === undefined) return await run.each(() => allPending);
  const targets = String(options.to) === '0' ? undefined : await run.having(options.to);
  const configs = targets ? [...targets.keys()] : run.task.selected;
  if (!targets) run.checkUndo(configs);
  return await run.each(
    (config) => (states) => {
      const target = targets?.get(config);
      // By position, since Prisma orders its folders as text.
      const last = states.findIndex(({ name }) => name === target?.name);
      const isLater = (state: Migration): boolean => states.indexOf(state as MigrationState) > last;
      const down = states.filter((state) => isApplied(state) && isLater(state)).reverse();
      if (down.length > 0) run.checkUndo(configs);
      return { down, up: allPending(states).up?.filter((state) => !isLater(state)) };
    },
    configs,
  );
}

/**
 * Applies one migration, on the databases whose group has it.
 *
 * @example
 * ```ts
 * const { ok } = await migrateUp(handler, { version: '1767225600000' });
 * ```
 */
export async function migrateUp(
  source: TaskSource,
  options: MigratorOptions & { readonly version: Version },
): Report {
  const run = await Migrations.start('db:migrate:up', source, options, ['version']);
  const targets = await run.having(options.version);
  return await run.each(
    (config) => (states) => ({
      up: allPending(states).up?.filter(({ name }) => name === targets.get(config)?.name),
    }),
    [...targets.keys()],
  );
}

/**
 * Undoes one migration.
 *
 * @example
 * ```ts
 * const { ok } = await migrateDown(handler, { database: 'primary', version: '1767225600000' });
 * ```
 */
export async function migrateDown(
  source: TaskSource,
  options: MigratorOptions & { readonly version: Version },
): Report {
  if (options?.version === undefined)
    throw new ConfigurationError('db:migrate:down needs the version of a migration.');
  return await undo('db:migrate:down', source, options, false);
}

/**
 * Undoes the last `step` migrations, by default one.
 *
 * @example
 * ```ts
 * const { ok } = await rollback(handler, { database: 'primary', step: 2 });
 * ```
 */
export function rollback(
  source: TaskSource,
  options: MigratorOptions & { readonly step?: number | undefined } = {},
): Report {
  return undo('db:rollback', source, options, false);
}

/**
 * Undoes the last `step` migrations, or one `version`, and applies them again.
 *
 * @example
 * ```ts
 * const { ok } = await redo(handler, { database: 'primary', step: 2 });
 * ```
 */
export function redo(
  source: TaskSource,
  options: MigratorOptions & {
    readonly step?: number | undefined;
    readonly version?: Version | undefined;
  } = {},
): Report {
  return undo('db:migrate:redo', source, options, true);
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

/**
 * Records that a person has finished a migration by hand, or undone it. It runs nothing.
 *
 * @example
 * ```ts
 * await resolveMigration(handler, { database: 'primary', version: '1767225600000', as: 'applied' });
 * ```
 */
export async function resolveMigration(
  source: TaskSource,
  options: TaskOptions & { readonly version: Version; readonly as: 'applied' | 'rolled-back' },
): Promise<TaskReport> {
  const run = await Migrations.start('db:migrate:resolve', source, options, ['version', 'as']);
  if (options.as !== 'applied' && options.as !== 'rolled-back') {
    throw new ConfigurationError('db:migrate:resolve needs either --applied or --rolled-back.');
  }
  const targets = await run.having(options.version);
  const configs = [...targets.keys()];
  run.checkSelection(configs);
  const resolve = (config: DatabaseConfig): Promise<object> =>
    run.task.withOwnSession(config, (client) =>
      withMigrationLock(client, async () => {
        const target = targets.get(config) as Migration;
        const history = await (await run.groups.of(config)).set.historyOn(client, config);
        const state = (await history.states()).find(({ name }) => name === target.name);
        // A pattern may also match databases that need no resolving.
        if (state?.state === 'failed' || (state?.state === 'pending' && options.as === 'applied')) {
          await history.resolve(target, options.as);
        }
        return {};
      }),
    );
  return await run.task.each(resolve, { configs });
}

async function undo(
  name: string,
  source: TaskSource,
  options: MigratorOptions & {
    readonly step?: number | undefined;
    readonly version?: Version | undefined;
  },
  again: boolean,
): Report {
  const run = await Migrations.start(name, source, options, ['step', 'version']);
  checkCount(name, 'step', options.step, 1);
  const targets = options.version === undefined ? undefined : await run.having(options.version);
  const configs = targets ? [...targets.keys()] : run.task.selected;
  run.checkUndo(configs);
  return await run.each(
    (config) => (states) => {
      const applied = states.filter(isApplied);
      const last = targets
        ? applied.filter((one) => one.name === targets.get(config)?.name)
        : applied.slice(-(options.step ?? 1));
      return { down: last.toReversed(), up: again ? last : [] };
    },
    configs,
  );
}

/** A task that changes migration records. */
class Migrations {
  readonly task: Task;
  readonly groups: Groups;
  readonly #options: MigratorOptions;

  private constructor(task: Task, groups: Groups, options: MigratorOptions) {
    this.task = task;
    this.groups = groups;
    this.#options = options;
  }

  static async start(
    name: string,
    source: TaskSource,
    options: MigratorOptions,
    own: string[],
  ): Promise<Migrations> {
    const task = await Task.start(name, source, options, [...MIGRATOR_OPTIONS, ...own]);
    return await Migrations.of(task, options);
  }

  static async of(task: Task, options: MigratorOptions): Promise<Migrations> {
    checkMigratorOptions(task.name, options);
    return new Migrations(task, await new Groups(task).loadSelected(), options);
  }

  async each(
    plannerFor: (config: DatabaseConfig) => Planner,
    configs = this.task.selected,
  ): Report {
    const later = this.#options.dryRun
      ? undefined
      : await watchSequences(this.task, this.groups, configs);
    const report = await this.task.each<Migrated>(
      async (config, partial) => {
        const group = await this.groups.of(config);
        const work = (client: Client): Promise<void> =>
          migrateOne(client, config, group, this.#options, plannerFor(config), partial);
        // A dry run takes no lock.
        if (this.#options.dryRun) await this.task.withClient(config, work);
        else await this.task.withOwnSession(config, work, { returns: later?.visits(config) });
        return {};
      },
      { canary: this.#options.canary, configs },
    );
    await later?.interleave();
    const undone = report.databases.flatMap(({ reverted = [], applied = [] }, at) => {
      const names = reverted.filter((name) => !applied.includes(name));
      return names.length > 0 ? [[configs[at] as DatabaseConfig, names] as const] : [];
    });
    if (undone.length > 0 && !this.#options.dryRun)
      await retract(this.task, this.groups, new Map(undone));
    return report;
  }

  /** The selected databases whose group has a migration. */
  async having(version: Version | undefined): Promise<Map<DatabaseConfig, Migration>> {
    if (version === undefined)
      throw new ConfigurationError(`${this.task.name} needs the version of a migration.`);
    const wanted = String(version);
    const targets = new Map<DatabaseConfig, Migration>();
    const known = new Set<string>();
    for (const config of this.task.selected) {
      const { migrations } = (await this.groups.of(config)).set;
      const [match, another] = migrations.filter(
        (one) => one.version === wanted || one.name === wanted,
      );
      if (another)
        throw new ConfigurationError(
          `${match?.name} and ${another.name} have the same version. Give the whole name.`,
        );
      if (match) targets.set(config, match);
      else for (const one of migrations.toReversed()) known.add(one.version);
    }
    if (targets.size > 0) return targets;
    throw new ConfigurationError(
      `No migration has the version or name ${quoteName(wanted)}. The versions: ${listNames(known)}.`,
    );
  }

  checkUndo(configs: readonly DatabaseConfig[]): void {
    this.checkSelection(configs);
    if (!this.#options.dryRun) this.task.checkDestructive();
  }

  /** Undoing the last migration of every database is rarely what is meant. */
  checkSelection(configs: readonly DatabaseConfig[]): void {
    if (configs.length < 2 || [this.#options.database ?? []].flat().length > 0) return;
    throw new ConfigurationError(
      `${this.task.name} would change the history of ${configs.length} databases. Name them with --database, which also takes a pattern such as 'shard_*'.`,
    );
  }
}
