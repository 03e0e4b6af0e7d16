import { resolve } from 'node:path';
import limitTo from 'p-limit';
import type { DatabaseConfig } from '../config/database-config';
import { DatabaseConfigurations, isProduction } from '../config/database-configurations';
import { warn } from '../config/warning';
import { ConnectionHandler } from '../connections/connection-handler';
import { checkCount, checkOptions } from '../arguments';
import { DEFAULT_LIMIT, serverOf } from '../pool/budget';
import { Topology } from '../connections/topology';
import { runInFrame } from '../context/frame';
import { ConfigurationError } from '../errors';
import { appOptionsOf, itemsOf, type AppDataSource, type AppOptions } from './app/app-options';
import { askOn, type ClientWork } from './admin/client';
import { Identities } from './admin/identities';
import { TaskSessions, type SessionOptions } from './admin/task-sessions';
import { matching } from './patterns';
import { findDirectories, runTimeShards, type RunTimeShard } from './tenants/run-time-shards';
import { checkOwnTenant } from './databases/claims';
import { describeTwins } from './databases/twin-entries';
import type * as typeormGlobs from './app/typeorm-globs';

/** A handler, for tasks that also need its classes; else just the configuration. */
export type TaskSource = ConnectionHandler | DatabaseConfigurations;

/** The options of every task that runs on each database. */
export interface TaskOptions {
  /** Names, or patterns such as `shard_*`. By default every database that takes tasks. */
  readonly database?: string | readonly string[] | undefined;
  /** Databases worked on at once, within each server's budget. By default 8. */
  readonly concurrency?: number | undefined;
  /** The folder that relative paths start from. By default the current one. */
  readonly root?: string | undefined;
  /** Lets a task that loses data run in production. */
  readonly force?: boolean | undefined;
  /** TypeORM entities, for migrations that use them. */
  readonly entities?: readonly unknown[] | undefined;
  /** The app's TypeORM `DataSource`, whose options, entities and migrations then hold. It is not connected. */
  readonly dataSource?: AppDataSource | undefined;
  /** Called as each database finishes. */
  readonly onProgress?: ((result: DatabaseResult, done: number, total: number) => void) | undefined;
}

/** What a task did on one database. */
export type DatabaseResult<Details extends object = object> = Partial<Details> & {
  readonly name: string;
  readonly ok: boolean;
  /** Why it failed. */
  readonly error?: string;
  /** The error's code, or the server's SQLSTATE. */
  readonly code?: string;
};

/** A task that cannot start throws. What fails on one database is reported here. */
export interface TaskReport<Details extends object = object> {
  readonly ok: boolean;
  readonly databases: DatabaseResult<Details>[];
}

/**
 * The work on one database. It returns the details to report. Those that it puts in `partial` are
 * reported even if it throws.
 */
export type Work<Details extends object> = (
  config: DatabaseConfig,
  partial: Partial<Details>,
) => Promise<Partial<Details> & { ok?: boolean; error?: string }>;

interface Way {
  readonly canary?: boolean | undefined;
  readonly configs?: readonly DatabaseConfig[];
  /** Reports no progress, for a second pass over the databases. */
  readonly quiet?: boolean;
}

const COMMON = ['database', 'concurrency', 'root', 'force', 'entities', 'dataSource', 'onProgress'];
export const DEFAULT_CONCURRENCY = 8;

/** One run of a task: its validated options, its databases, and the loop over them. */
export class Task {
  readonly name: string;
  readonly configurations: DatabaseConfigurations;
  readonly handler: ConnectionHandler | undefined;
  readonly options: TaskOptions;
  /** The options of the app's DataSource. Empty if there is none. */
  readonly app: AppOptions;
  readonly root: string;
  readonly topology: Topology;
  /** Every database that takes tasks, selected or not. */
  all: readonly DatabaseConfig[];
  selected: readonly DatabaseConfig[] = [];
  /** False if `--database` names only configured entries. Then it has no `directories`. */
  listsTenants = false;
  /** The databases that hold a directory. */
  directories: readonly DatabaseConfig[] = [];
  /**
   * The members of `all` that were created at run time, and are not in the configuration, by name.
   */
  readonly runTime = new Map<string, RunTimeShard>();
  readonly identities: Identities;
  readonly sessions: TaskSessions;
  readonly #warned = new Set<string>();
  #entities: Promise<readonly unknown[]> | undefined;

  /**
   * `own` names the options that the task has beside the common ones. `announce` runs before the
   * shards made at run time are listed.
   */
  static async start(
    name: string,
    source: TaskSource,
    options: TaskOptions,
    own: readonly string[] = [],
    announce?: (task: Task) => Promise<void>,
  ): Promise<Task> {
    return await new Task(name, source, options, own).#findDatabases(announce);
  }

  /** Use it instead of `start` for a task whose steps share their logins until `work` ends. */
  run<T>(work: () => Promise<T>, announce?: (task: Task) => Promise<void>): Promise<T> {
    let byServer = this.#serverLimits();
    const limits = {
      total: this.options.concurrency ?? DEFAULT_CONCURRENCY,
      onServer: (server: string) => byServer.get(server) ?? DEFAULT_LIMIT,
    };
    return this.sessions.keeping(limits, async () => {
      await this.#findDatabases(announce);
      byServer = this.#serverLimits();
      return await work();
    });
  }

  /** A task on the configured databases only. It opens no connection. */
  static configured(
    name: string,
    source: TaskSource,
    options: TaskOptions,
    own: readonly string[] = [],
  ): Task {
    const task = new Task(name, source, options, own);
    task.selected = task.#select();
    return task;
  }

  constructor(name: string, source: TaskSource, options: TaskOptions, own: readonly string[] = []) {
    checkOptions(name, options, [...COMMON, ...own]);
    checkCount(name, 'concurrency', options.concurrency, 1);
    const isConfigurations = source instanceof DatabaseConfigurations;
    const topology = isConfigurations
      ? new Topology(source)
      : ConnectionHandler.topologyOf(name, source);
    this.name = name;
    this.options = options;
    this.app = appOptionsOf(name, options.dataSource);
    this.root = resolve(options.root ?? '.');
    this.handler = isConfigurations ? undefined : source;
    this.topology = topology;
    this.configurations = topology.configurations;
    this.all = this.selected = this.configurations
      .configsFor()
      .filter(({ isPostgres }) => isPostgres)
      .map((config) => topology.redirected(config));
    const limits = this.all.map(({ serverMaxConnections }) => serverMaxConnections ?? Infinity);
    this.identities = new Identities(Math.min(options.concurrency ?? Infinity, ...limits));
    this.sessions = new TaskSessions(this.identities);
    this.#meet([...(options.entities ?? []), ...itemsOf(this.app.entities)]);
  }

  /** The entities of the options and of the DataSource, with their patterns loaded. */
  entities(): Promise<readonly unknown[]> {
    return (this.#entities ??= (async () => {
      const listed = [...(this.options.entities ?? []), ...itemsOf(this.app.entities)];
      if (listed.every((one) => typeof one !== 'string')) return [...new Set(listed)];
      const { loadEntities } = require('./app/typeorm-globs') as typeof typeormGlobs;
      const entities = await loadEntities(listed, this.root);
      this.#meet(entities);
      return entities;
    })());
  }

  /** Emits each distinct warning once for the task, however many databases cause it. */
  warn(code: string, message: string): void {
    if (!this.#warned.has(message)) warn(code, message);
    this.#warned.add(message);
  }

  /** Throws in production, unless `force` is set. Tasks that delete data call it. */
  checkDestructive(): void {
    const { env } = this.configurations;
    if (this.options.force || !isProduction(env)) return;
    throw new ConfigurationError(
      `${this.name} loses data, and the environment is ${env}. To run it all the same, add --force.`,
    );
  }

  withClient<T>(config: DatabaseConfig, work: ClientWork<T>): Promise<T> {
    return this.sessions.withClient(config, work);
  }

  /**
   * Runs work that may change the database. It refuses a tenant that belongs to another directory.
   */
  withOwnSession<T>(
    config: DatabaseConfig,
    work: ClientWork<T>,
    options?: SessionOptions,
  ): Promise<T> {
    const checked: ClientWork<T> = async (client, visit) => {
      await checkOwnTenant(askOn(client), this, config);
      return await work(client, visit);
    };
    return this.sessions.withOwnSession(config, checked, options);
  }

  /** One database's failure never stops the others, unless it is the `canary`, which goes first. */
  async each<Details extends object>(
    work: Work<Details>,
    { canary = false, configs = this.selected, quiet = false }: Way = {},
  ): Promise<TaskReport<Details>> {
    const overall = limitTo(this.options.concurrency ?? DEFAULT_CONCURRENCY);
    const byServer = new Map(
      [...this.#serverLimits()].map(([server, most]) => [server, limitTo(most)]),
    );
    let done = 0;
    const finish = (result: DatabaseResult<Details>): DatabaseResult<Details> => {
      if (!quiet) this.options.onProgress?.(result, ++done, configs.length);
      return result;
    };
    const run = (config: DatabaseConfig): Promise<DatabaseResult<Details>> =>
      (byServer.get(serverOf(config)) ?? limitTo(1))(() =>
        overall(() => attempt(config, work)),
      ).then(finish);

    return await runInFrame(undefined, async () => {
      const first = canary && configs[0] ? [await run(configs[0])] : [];
      const error = `Not tried, since the canary ${configs[0]?.name} failed.`;
      const skip = async ({ name }: DatabaseConfig): Promise<DatabaseResult<Details>> =>
        finish({ name, ok: false, error, code: 'SKIPPED' } as DatabaseResult<Details>);
      const rest = await Promise.all(
        configs.slice(first.length).map(first[0]?.ok === false ? skip : run),
      );
      const databases = [...first, ...rest];
      this.#warnOfTwins();
      return { ok: databases.every(({ ok }) => ok), databases };
    });
  }

  /** The databases that hold a directory now. It warns of any that could not be queried. */
  findDirectories(): Promise<DatabaseConfig[]> {
    return findDirectories(this, ({ name, databaseTasks }, error) => {
      // The task itself reports any database that it selects.
      if (databaseTasks && this.options.database === undefined) return;
      this.warn(
        'CONNECTS_TO_DIRECTORY_UNREACHED',
        `If ${name} holds a directory, its tenants are left out. ${error.message}`,
      );
    });
  }

  async #findDatabases(announce?: (task: Task) => Promise<void>): Promise<this> {
    this.#warnOfTwins();
    // Loading the entities registers their classes, which may have directories or run-time shards.
    await this.entities();
    const patterns = [this.options.database ?? []].flat();
    const isConfigured = (pattern: string): boolean => this.all.some((one) => one.name === pattern);
    if (patterns.length === 0 || !patterns.every(isConfigured))
      await runInFrame(undefined, () => this.#addRunTimeShards(announce));
    this.selected = this.#select();
    return this;
  }

  /**
   * Warns of entries that lead to the same database. It runs first on addresses alone, and again
   * once servers have answered.
   */
  #warnOfTwins(): void {
    const configured = this.all.filter(({ name }) => !this.runTime.has(name));
    for (const message of describeTwins(configured, this.identities))
      this.warn('CONNECTS_TO_DUPLICATE_DATABASE', message);
  }

  /** Registers the entities' classes with the handler, which discovers classes lazily. */
  #meet(entities: readonly unknown[]): void {
    for (const entity of this.handler ? entities : []) {
      if (Object(entity) === entity) this.topology.managerOf(entity as object);
    }
  }

  async #addRunTimeShards(announce?: (task: Task) => Promise<void>): Promise<void> {
    this.listsTenants = true;
    this.directories = await this.findDirectories();
    await announce?.(this);
    for (const found of await runTimeShards(this, this.directories))
      this.runTime.set(found.config.name, found);
    this.all = [...this.all, ...[...this.runTime.values()].map(({ config }) => config)];
  }

  #serverLimits(): Map<string, number> {
    const stated = new Map<string, number>();
    for (const config of [
      ...this.configurations.configsFor({ includeHidden: true }),
      ...this.all,
    ]) {
      const server = serverOf(config);
      stated.set(
        server,
        Math.min(stated.get(server) ?? Infinity, config.serverMaxConnections ?? Infinity),
      );
    }
    return new Map(
      [...stated].map(([server, most]) => [server, most < Infinity ? most : DEFAULT_LIMIT]),
    );
  }

  #select(): DatabaseConfig[] {
    const { env } = this.configurations;
    if (this.all.length === 0) {
      throw new ConfigurationError(
        `The ${env} environment has no database that takes tasks. Configure one, or choose another with --env.`,
      );
    }
    return matching(this.all, this.options.database, (name) => {
      const isHidden = this.configurations.configsFor({ name, includeHidden: true }).length > 0;
      const why = isHidden
        ? 'takes no tasks: it is a replica, has database_tasks: false, or is not PostgreSQL'
        : 'matches no database';
      return `${why}. Those of ${env} that take tasks`;
    });
  }
}

async function attempt<Details extends object>(
  config: DatabaseConfig,
  work: Work<Details>,
): Promise<DatabaseResult<Details>> {
  const { name } = config;
  const partial: Partial<Details> = {};
  try {
    const details = await work(config, partial);
    return { name, ok: true, ...partial, ...details };
  } catch (thrown) {
    const { message = String(thrown), code } = (thrown ?? {}) as {
      message?: string;
      code?: unknown;
    };
    return {
      name,
      ok: false,
      error: message,
      ...(typeof code === 'string' && { code }),
      ...partial,
    };
  }
}
