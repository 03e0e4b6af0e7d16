import { checkFlag, checkName } from '../../arguments';
import { ConfigurationError, listNames, quoteName } from '../../errors';
import { askOn, type ClientWork } from '../admin/client';
import { withMigrationLock } from '../migrations/migration-lock';
import { checkMigratorOptions } from '../migrations/migrator';
import { Task, type TaskOptions, type TaskReport, type TaskSource } from '../task';
import { sorted } from './app-record';
import {
  applyCover,
  checkSearchPath,
  existing,
  planCover,
  statementsOfCover,
  type Session,
} from './cover';
import { closedMessage, undecidedMessage } from './messages';
import { readRecord, saveRecord } from './record';
import { currentRecord, shardsOf } from './residents';
import { undoIsolation } from './undo';

/** The options of `isolate`. */
export interface IsolateOptions extends TaskOptions {
  /** Report the SQL, and change nothing. */
  readonly dryRun?: boolean | undefined;
  /** Remove the role, its grants and its policies. */
  readonly undo?: boolean | undefined;
  /** The app's users, if this configuration logs in as another. Later runs remember them. */
  readonly user?: string | readonly string[] | undefined;
  /** Seconds that a statement may wait for a lock, with live traffic queued behind it. By default 5. */
  readonly lockTimeout?: number | undefined;
  /** How many times to retry after a lock timeout. By default 5. */
  readonly retries?: number | undefined;
}

/** What `isolate` did on one database. It is empty where no class isolates its rows. */
export interface Isolated {
  /** The role that the policies bind. */
  role: string;
  /** The tenants' tables that have policies. */
  tables: string[];
  /** Tables of which nothing says whose rows they hold. Every tenant sees all of them. */
  undecided: string[];
  /** Tables that refuse every isolated statement. Any of these fails the database. */
  closed: { table: string; reason: string }[];
  warnings: string[];
  /** The statements that ran, or would. */
  sql: string[];
}

/**
 * Makes the role, grants and policies for the classes with `isolateRows`. It is idempotent.
 *
 * @example
 * ```ts
 * const { databases } = await isolate(handler, { dryRun: true });
 * for (const { name, sql } of databases) console.log(name, sql);
 * ```
 */
export async function isolate(
  source: TaskSource,
  options: IsolateOptions = {},
): Promise<TaskReport<Isolated>> {
  const task = await Task.start('db:isolate', source, options, [
    'dryRun',
    'undo',
    'user',
    'lockTimeout',
    'retries',
  ]);
  checkFlag(task.name, 'dryRun', options.dryRun);
  checkFlag(task.name, 'undo', options.undo);
  for (const user of [options.user ?? []].flat()) checkName(task.name, 'user', user);
  checkMigratorOptions(task.name, options);

  const shards = await shardsOf(task);
  const unlisted = options.database === undefined ? shards.map(({ config }) => config) : [];
  const configs = [
    ...new Map([...unlisted, ...task.selected].map((one) => [one.name, one])).values(),
  ];
  const begun = new Set<unknown>();
  const report = await task.each<Isolated>(
    (config, partial) => {
      const work: ClientWork<Partial<Isolated>> = (client, { destination }) => {
        const session = { task, client, config };
        const run = async (): Promise<Partial<Isolated>> => {
          if (options.undo) return await undoIsolation(session, options);
          const isOwnSchemaOnly = begun.has(destination.database);
          const result = await isolateOne(session, options, isOwnSchemaOnly, partial);
          begun.add(destination.database);
          return result;
        };
        return options.dryRun ? run() : withMigrationLock(client, run);
      };
      return options.dryRun ? task.withClient(config, work) : task.withOwnSession(config, work);
    },
    { configs },
  );
  const isIdle = report.ok && report.databases.every(({ role }) => role === undefined);
  if (!isIdle || options.undo || task.topology.managers.some((one) => one.isolatesRows))
    return report;
  throw new ConfigurationError(
    'db:isolate found no class with isolateRows: true. Give a class that option, and name the app with --app.',
  );
}

async function isolateOne(
  session: Session,
  options: IsolateOptions,
  isOwnSchemaOnly: boolean,
  partial: Partial<Isolated>,
): Promise<Partial<Isolated> & { ok?: boolean; error?: string; code?: string }> {
  const { client, config } = session;
  const ask = askOn(client);
  const stored = await readRecord(ask, config.name);
  const current = (await currentRecord(session, stored)) ?? stored;
  if (!current) return {};
  const users = options.user === undefined ? undefined : sorted([options.user].flat());
  const known = await existing(ask, users ?? []);
  const unknown = users?.filter((user) => !known.includes(user)) ?? [];
  if (unknown.length > 0)
    throw new ConfigurationError(
      `The server has no user ${listNames(unknown.map(quoteName))}. Create it first.`,
    );
  const record = { ...current, users: users ?? current.users };
  await checkSearchPath(session, [...record.logins, ...record.users]);

  const cover = await planCover(session, record, { isOwnSchemaOnly });
  const { role, tables, undecided, closed } = cover;
  const warnings = [
    ...(undecided.length > 0 ? [undecidedMessage(undecided)] : []),
    ...cover.leaks,
    ...cover.warnings,
  ];
  Object.assign(partial, {
    role,
    tables,
    undecided,
    closed,
    warnings,
    sql: statementsOfCover(cover),
  });
  if (!options.dryRun)
    await applyCover(session, cover, options, (inside) => saveRecord(inside, config.name, record));
  return closed.length > 0 ? { ok: false, code: 'NOT_ISOLATED', error: closedMessage(closed) } : {};
}
