import { checkCount } from '../../arguments';
import type { DatabaseConfig } from '../../config/database-config';
import { ConfigurationError } from '../../errors';
import { Task, type TaskOptions, type TaskReport, type TaskSource } from '../task';
import { announcing } from './deploy';
import type { Migration, MigrationState } from './history';
import { checkNothingLeftOut } from './left-out';
import { withMigrationLock } from './migration-lock';
import { MigrationTask, type Version } from './migration-task';
import {
  allPending,
  isApplied,
  MIGRATOR_OPTIONS,
  type Migrated,
  type MigratorOptions,
} from './migrator';

type Report = Promise<TaskReport<Migrated>>;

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
    async () => await migrateTo(await MigrationTask.of(task, options), options),
    options.to === undefined && !options.dryRun ? announcing : undefined,
  );
}

async function migrateTo(
  run: MigrationTask,
  options: { readonly to?: Version | undefined },
): Report {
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
  const run = await MigrationTask.start('db:migrate:up', source, options, ['version']);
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
  const run = await MigrationTask.start('db:migrate:resolve', source, options, ['version', 'as']);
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
  const run = await MigrationTask.start(name, source, options, ['step', 'version']);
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
