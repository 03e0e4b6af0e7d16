import { ConfigurationError } from '../../errors';
import type { MigrationStatus } from '../../tasks/migrations/status';
import type { Migrated, MigratorOptions } from '../../tasks/migrations/migrator';
import type { DatabaseResult } from '../../tasks/task';
import type { Call, Outcome, Work } from '../call';
import { numberFlag, type Command, type Flag } from '../command';
import { counted } from '../output/names';
import { statusLines } from '../output/status';
import { summary } from '../output/summary';

export const LOCK_FLAGS: readonly Flag[] = [
  numberFlag('--lock-timeout <seconds>', 'the longest wait for a lock on a table (default: 5)'),
  numberFlag('--retries <count>', 'attempts after that wait has run out (default: 5)'),
];

export const MIGRATOR_FLAGS: readonly Flag[] = [
  { usage: '--canary', help: 'do the first database alone, and stop if it fails' },
  { usage: '--transaction <mode>', help: "TypeORM's mode", choices: ['each', 'all', 'none'] },
  ...LOCK_FLAGS,
];

const FLAGS: readonly Flag[] = [
  { usage: '--dry-run', help: 'list what would run, and change nothing' },
  ...MIGRATOR_FLAGS,
];
const STEP = numberFlag('--step <count>', 'how many migrations (default: 1)');
const VERSION: Flag = { usage: '--version <version>', help: 'the same as the argument' };
const NAMES_SHOWN = 3;

export const MIGRATION_COMMANDS: readonly Command[] = [
  {
    name: 'db:migrate',
    summary: 'apply pending migrations',
    flags: [{ usage: '--to <version>', help: 'go up or down to this one; 0 undoes all' }, ...FLAGS],
    examples: ['db:migrate', 'db:migrate:shard_one --dry-run', "db:migrate -d 'shard_*' --canary"],
    run: (call) =>
      migrating(call, (tasks, source, options) =>
        tasks.migrate(source, { ...options, to: call.flag('to') }),
      ),
  },
  {
    name: 'db:migrate:status',
    summary: 'show what is applied and what is pending',
    flags: [{ usage: '--all', help: 'list every migration, as for a single database' }],
    examples: ['db:migrate:status', 'db:migrate:status:shard_one'],
    run: (call) =>
      call.perform<MigrationStatus>({
        task: (tasks, source, options) => tasks.migrationStatus(source, options),
        lines: (report, configOf) => statusLines(report, configOf, call.flag('all') ?? false),
      }),
  },
  {
    name: 'db:migrate:up',
    arguments: '[version]',
    summary: 'apply one migration',
    flags: [VERSION, ...FLAGS],
    examples: ['db:migrate:up:shard_one 1767225600000'],
    run: (call) =>
      migrating(call, (tasks, source, options) =>
        tasks.migrateUp(source, { ...options, version: neededVersion(call) }),
      ),
  },
  {
    name: 'db:migrate:down',
    arguments: '[version]',
    summary: 'undo one migration',
    flags: [VERSION, ...FLAGS],
    examples: ['db:migrate:down:shard_one 1767225600000'],
    run: (call) =>
      migrating(call, (tasks, source, options) =>
        tasks.migrateDown(source, { ...options, version: neededVersion(call) }),
      ),
  },
  {
    name: 'db:migrate:redo',
    arguments: '[version]',
    summary: 'undo the last migration, and apply it again',
    flags: [STEP, VERSION, ...FLAGS],
    examples: ['db:migrate:redo:primary', 'db:migrate:redo:primary --step 2'],
    run: (call) =>
      migrating(call, (tasks, source, options) => {
        const [step, version] = [call.flag<number>('step'), versionOf(call)];
        if (step !== undefined && version !== undefined) {
          throw new ConfigurationError('db:migrate:redo takes a version or --step, and not both.');
        }
        return tasks.redo(source, { ...options, step, version });
      }),
  },
  {
    name: 'db:migrate:resolve',
    arguments: '<name>',
    summary: 'record that a migration was finished, or undone, by hand',
    flags: [
      { usage: '--applied', help: 'all of it is in the database' },
      { usage: '--rolled-back', help: 'none of it is, so it will run again' },
    ],
    examples: ['db:migrate:resolve:shard_one 20260101000000_add_index --rolled-back'],
    async run(call): Promise<Outcome> {
      if (call.flag('applied') === call.flag('rolledBack')) {
        throw new ConfigurationError('db:migrate:resolve needs either --applied or --rolled-back.');
      }
      const as = call.flag('applied') ? 'applied' : 'rolled-back';
      const version = neededVersion(call);
      return await call.perform({
        task: (tasks, source, options) =>
          tasks.resolveMigration(source, { ...options, version, as }),
        describe: () => `${version} is resolved`,
      });
    },
  },
  {
    name: 'db:rollback',
    summary: 'undo the last migration',
    flags: [STEP, ...FLAGS],
    examples: ['db:rollback:primary', "db:rollback --database 'shard_*' --step 2"],
    run: (call) =>
      migrating(call, (tasks, source, options) =>
        tasks.rollback(source, { ...options, step: call.flag<number>('step') }),
      ),
  },
  {
    name: 'db:version',
    summary: "print each database's latest applied migration",
    examples: ['db:version', 'db:version --json'],
    run: (call) =>
      call.perform<MigrationStatus>({
        task: (tasks, source, options) => tasks.migrationStatus(source, options),
        lines: (report, configOf) =>
          summary(report, ({ version }) => version ?? 'nothing applied', configOf),
      }),
  },
  {
    name: 'db:abort_if_pending_migrations',
    summary: 'exit with 1 if a migration is pending',
    examples: ['db:abort_if_pending_migrations --env production'],
    run: (call) =>
      call.perform<MigrationStatus>({
        task: (_tasks, source, options) =>
          (
            require('../../tasks/migrations/status') as typeof import('../../tasks/migrations/status')
          ).abortIfPending(source, options),
        lines: (report, configOf) => summary(report, () => 'up to date', configOf),
      }),
  },
];

/** The values of `MIGRATOR_FLAGS`. */
export function migratorOptions(call: Call): MigratorOptions {
  return {
    canary: call.flag<boolean>('canary'),
    transaction: call.flag<MigratorOptions['transaction']>('transaction'),
    lockTimeout: call.flag<number>('lockTimeout'),
    retries: call.flag<number>('retries'),
  };
}

export function describeMigrated(result: DatabaseResult<Migrated>, isDryRun = false): string {
  const { applied = [], reverted = [], changed = [], version } = result;
  const listed = (verb: string, names: string[]): string[] => {
    if (names.length === 0) return [];
    const isShort = isDryRun || names.length <= NAMES_SHOWN;
    return [`${verb} ${isShort ? names.join(', ') : counted(names.length, 'migration')}`];
  };
  const done = [
    ...listed(isDryRun ? 'would revert' : 'reverted', reverted),
    ...listed(isDryRun ? 'would apply' : 'applied', applied),
  ];
  return [
    ...(done.length > 0 ? done : ['nothing to migrate']),
    ...(version ? [`at ${version}`] : []),
    ...(changed.length > 0 ? [`warning: edited since it was applied: ${changed.join(', ')}`] : []),
  ].join('; ');
}

function migrating(call: Call, task: Work<Migrated>['task']): Promise<Outcome> {
  const dryRun = call.flag<boolean>('dryRun');
  const own: MigratorOptions = { ...migratorOptions(call), dryRun };
  return call.perform<Migrated>({
    task: (tasks, source, options) => task(tasks, source, { ...options, ...own }),
    describe: (result) => describeMigrated(result, dryRun),
  });
}

function versionOf(call: Call): string | undefined {
  const [argument, flag] = [call.arguments[0], call.flag('version')];
  if (argument === undefined || flag === undefined) return argument ?? flag;
  throw new ConfigurationError('Give the version as an argument or by --version, and not both.');
}

function neededVersion(call: Call): string {
  const version = versionOf(call);
  if (version !== undefined) return version;
  throw new ConfigurationError(
    "Give a migration's version or name. db:migrate:status --all lists them.",
  );
}
