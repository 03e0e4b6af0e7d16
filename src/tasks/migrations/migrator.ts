import type { Client } from 'pg';
import type { DatabaseConfig } from '../../config/database-config';
import { ConfigurationError, ConnectsToError } from '../../errors';
import { serverSettings } from '../../postgres/connect/startup-options';
import { createSchema } from '../databases/database-server';
import { confine } from './confinement/confined-session';
import { recordEnvironment } from '../databases/environment-guard';
import type { Group } from './groups';
import type { Migration, MigrationState, Run } from './history';
import { keepingIsolation } from '../isolation/upkeep';
import { backingOff, lockTimeoutMsOf, retryingLocks } from '../admin/lock-timeout';
import { checkNoMove, withMigrationLock } from './migration-lock';
import { checkNotRecordedElsewhere, pendingOf } from './other-records';
import { schemaTenantOf, warnOfLostSchema } from './schema-tenant';
import { type TaskOptions } from '../task';
import { checkCount } from '../../arguments';

/** The options of every task that runs migrations. */
export interface MigratorOptions extends TaskOptions {
  /** Report what would run, and change nothing. */
  readonly dryRun?: boolean | undefined;
  /** Do the first database alone, and stop if it fails. */
  readonly canary?: boolean | undefined;
  /** TypeORM's mode. By default the database's `migrations_transaction`, else the DataSource's. */
  readonly transaction?: DatabaseConfig['migrationsTransaction'] | undefined;
  /** Seconds that a statement may wait for a lock, with live traffic queued behind it. By default 5. */
  readonly lockTimeout?: number | undefined;
  /** How many times to retry after a lock timeout. By default 5. */
  readonly retries?: number | undefined;
}

export interface Migrated {
  /** Names, in the order run. */
  applied: string[];
  reverted: string[];
  /** Applied migrations whose file has since been edited. */
  changed: string[];
  /** The highest applied version afterwards. */
  version: string | null;
}

/** What to undo, and then what to apply. */
export type Planner = (states: readonly MigrationState[]) => {
  readonly down?: readonly Migration[];
  readonly up?: readonly Migration[];
};

export const MIGRATOR_OPTIONS = ['dryRun', 'canary', 'transaction', 'lockTimeout', 'retries'];

export const isApplied = ({ state }: MigrationState): boolean =>
  state !== 'pending' && state !== 'failed';

export const allPending: Planner = (states) => ({ up: pendingOf(states) });

export function checkMigratorOptions(
  caller: string,
  { transaction, lockTimeout, retries }: MigratorOptions,
): void {
  checkCount(caller, 'retries', retries, 0);
  if (transaction !== undefined && !['each', 'all', 'none'].includes(transaction)) {
    throw new ConfigurationError(`${caller}: transaction must be each, all or none.`);
  }
  if (lockTimeout !== undefined && !(lockTimeout >= 0 && lockTimeout <= 86_400)) {
    throw new ConfigurationError(
      `${caller}: lockTimeout must be seconds from 0, which is none, to 86400.`,
    );
  }
}

/** Plans under the database's lock, so that two deploys never run one migration twice. */
export async function migrateOne(
  client: Client,
  config: DatabaseConfig,
  group: Group,
  options: MigratorOptions,
  plan: Planner,
  report: Partial<Migrated>,
): Promise<void> {
  const [applied, reverted]: [string[], string[]] = [[], []];
  Object.assign(report, { applied, reverted });

  const work = async (): Promise<void> => {
    const tenant = schemaTenantOf(group.task, config);
    if (tenant) await warnOfLostSchema(client, tenant);
    if (!options.dryRun) await createSchema(client, config);
    const history = await group.set.historyOn(client, config);
    const states = await history.states();
    report.changed = states.filter(({ state }) => state === 'changed').map(({ name }) => name);
    const version = (): string | null =>
      states.findLast(
        (one) => applied.includes(one.name) || (isApplied(one) && !reverted.includes(one.name)),
      )?.version ?? null;
    report.version = version();
    checkNoneFailed(config, states);
    const { down = [], up = [] } = plan(states);
    const undone = down.filter((one) => !up.includes(one));
    await checkNotRecordedElsewhere(client, config, group, history, [
      ...pendingOf(states),
      ...undone,
    ]);
    if (options.dryRun) {
      reverted.push(...down.map(({ name }) => name));
      applied.push(...up.map(({ name }) => name));
      return;
    }
    await recordEnvironment(client, group.task, config, down.length > 0 ? { loses: [] } : {});
    const session = { task: group.task, client, config };
    // An earlier run may have been interrupted before it gave its new tables their policies.
    if (down.length + up.length === 0)
      return await keepingIsolation(session, options, async () => {});
    await checkNoMove(client);

    const lockTimeoutMs = lockTimeoutMsOf(options);
    await client.query(timeoutsSql(config, lockTimeoutMs));
    const runInto = (names: string[]): Run => ({
      lockTimeoutMs,
      transaction: options.transaction,
      retrying: (attempt) => retryingLocks(attempt, backingOff(options)),
      done({ name }): void {
        names.push(name);
        report.version = version();
      },
    });
    await keepingIsolation(session, options, async (yielding) => {
      const used = tenant ? confine(yielding, tenant) : yielding;
      const changing = used === client ? history : await group.set.historyOn(used, config);
      if (down.length > 0) await changing.down(down, runInto(reverted));
      if (up.length > 0) await changing.up(up, runInto(applied));
    });
  };
  await (options.dryRun ? work() : withMigrationLock(client, work));
}

/**
 * An entry's `statement_timeout` is meant for requests, and would cancel a long index build. One that
 * is set on the role or in `PGOPTIONS` may be meant for migrations, so it holds if the entry has none.
 */
function timeoutsSql(config: DatabaseConfig, lockTimeoutMs: number): string {
  const lifts = serverSettings(config, {}).values.has('statement_timeout');
  return `SET lock_timeout = ${lockTimeoutMs}${lifts ? '; SET statement_timeout = 0' : ''}`;
}

function checkNoneFailed(
  { name: database }: DatabaseConfig,
  states: readonly MigrationState[],
): void {
  const failed = states.find(({ state }) => state === 'failed');
  if (!failed) return;
  throw new ConnectsToError(
    'MIGRATION_UNFINISHED',
    `${failed.name} began and did not finish, and may be half applied. Finish or undo it by hand, then run db:migrate:resolve ${failed.name} --database ${database} with --applied or --rolled-back.`,
  );
}
