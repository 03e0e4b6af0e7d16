import { existsSync, readFileSync } from 'node:fs';
import { resolve } from 'node:path';
import limitTo from 'p-limit';
import type { Client, DatabaseError, QueryConfig, QueryResult } from 'pg';
import type { DatabaseConfig } from '../config/database-config';
import { checkFlag } from '../arguments';
import { whilePreventingWrites } from '../context/connected-to';
import { ConfigurationError, ReadOnlyError } from '../errors';
import { checkDirect } from '../postgres/pgbouncer';
import { loadModule } from './app/load-module';
import { inBlockOf, reachesOf } from './app/reach';
import { checkSchemaUsable } from './migrations/schema-tenant';
import { Task, type TaskOptions, type TaskReport, type TaskSource } from './task';
import { withConnection } from '../postgres/admin';
import { askOn, openVisit, rolledBack, type Visit } from './admin/client';
import { checkOwnTenant } from './databases/claims';
import { checkKeptSession, claimSession } from './admin/pooled-session';
import { hasSqlState, SQLSTATE } from '../postgres/sqlstate';

/** The database that a script is called for. */
export interface ScriptContext {
  /** The database's name in the configuration. */
  readonly name: string;
  readonly config: DatabaseConfig;
  /** The shard that the surrounding block has chosen. It needs a handler. */
  readonly shard: string | undefined;
  /** The key that this database or schema was made for, if it is one tenant's own. */
  readonly key: string | undefined;
  /** Runs SQL on this database, always on the same connection, and gives the rows. */
  readonly query: <Row = Record<string, unknown>>(
    sql: string,
    values?: unknown[],
  ) => Promise<Row[]>;
}

/** The default export of a script or of `db/seeds`. It is called once for each database. */
export type Script = (context: ScriptContext) => unknown;

export interface RunScriptOptions extends TaskOptions {
  /** A function, a module that exports one by default, or a `.sql` file. */
  readonly script: string | Script;
  /** Allows writes. */
  readonly write?: boolean | undefined;
}

export interface QueryOptions extends TaskOptions {
  readonly sql: string;
  readonly values?: unknown[] | undefined;
  /** Allows writes, and several statements, of which the last gives the result. */
  readonly write?: boolean | undefined;
}

export interface QueryDetails {
  readonly command: string;
  readonly rowCount: number | null;
  readonly rows: Record<string, unknown>[];
}

const SEEDS = ['ts', 'mts', 'cts', 'js', 'mjs', 'cjs', 'sql'].map((type) => `db/seeds.${type}`);

/**
 * Runs `db/seeds` on each database whose `seeds` setting is on.
 *
 * @example
 * ```ts
 * const { ok } = await seed(handler, { database: 'primary' });
 * ```
 */
export async function seed(
  source: TaskSource,
  options: TaskOptions = {},
): Promise<TaskReport<{ seeded: boolean }>> {
  const task = await Task.start('db:seed', source, options);
  return await task.each(async (config) => ({ seeded: await seedDatabase(task, config) }));
}

/** False if the database takes no seeds, or the app has none. */
export async function seedDatabase(task: Task, config: DatabaseConfig): Promise<boolean> {
  const file = SEEDS.map((path) => resolve(task.root, path)).find((path) => existsSync(path));
  if (!config.seeds || !file) return false;
  await runOn(task, config, await scriptIn(file), true);
  return true;
}

/**
 * Calls a script for each database, and reports what it returns as `value`.
 *
 * @example
 * ```ts
 * const { databases } = await runScript(handler, {
 *   database: 'shard_*',
 *   script: ({ query }) => query('SELECT id FROM orders WHERE total > $1', [1000]),
 * });
 * ```
 */
export async function runScript(
  source: TaskSource,
  options: RunScriptOptions,
): Promise<TaskReport<{ value: unknown }>> {
  const task = await Task.start('run', source, options, ['script', 'write']);
  const { script, write = false } = options;
  checkFlag('run', 'write', write);
  if (typeof script !== 'function' && (typeof script !== 'string' || !script)) {
    throw new ConfigurationError('run: script must be the path of a file, or a function.');
  }
  const loaded = typeof script === 'string' ? await scriptIn(resolve(task.root, script)) : script;
  return await task.each(async (config) => ({ value: await runOn(task, config, loaded, write) }));
}

/**
 * Runs SQL on each database.
 *
 * @example
 * ```ts
 * const { databases } = await query(handler, { sql: 'SELECT count(*) FROM orders' });
 * for (const { name, rows } of databases) console.log(name, rows);
 * ```
 */
export async function query(
  source: TaskSource,
  options: QueryOptions,
): Promise<TaskReport<QueryDetails>> {
  const task = await Task.start('query', source, options, ['sql', 'values', 'write']);
  const { sql, values, write = false } = options;
  checkFlag('query', 'write', write);
  if (typeof sql !== 'string' || !sql.trim()) {
    throw new ConfigurationError('query: sql must be a statement, such as "SELECT 1".');
  }
  return await task.each<QueryDetails>((config) =>
    task.withClient(config, async (client) => {
      await checkSchemaUsable(client, task, config);
      if (write) await checkOwnTenant(askOn(client), task, config);
      const { command, rowCount, rows } = await send(client, sql, values, write);
      // The server would roll it back when the connection closes, after we had reported success.
      if (write) await checkCommitted(client);
      return { command, rowCount, rows: rows as Record<string, unknown>[] };
    }),
  );
}

async function scriptIn(file: string): Promise<Script> {
  if (file.endsWith('.sql') && existsSync(file)) {
    const sql = readFileSync(file, 'utf8');
    return (context) => context.query(sql);
  }
  // What a file does as it loads happens once, and on no database in particular.
  const { default: script } = await whilePreventingWrites(() => loadModule(file));
  if (typeof script === 'function') return script as Script;
  throw new ConfigurationError(
    `${file} must export a function by default, as in: export default async ({ name, query }) => { … }`,
  );
}

export async function runOn(
  task: Task,
  config: DatabaseConfig,
  script: Script,
  write: boolean,
): Promise<unknown> {
  if (write && task.runTime.get(config.name)?.directory)
    await withConnection(config, (ask) => checkOwnTenant(ask, task, config));
  // A script that uses only the app's repositories keeps no connection of its own.
  let visit: Visit | undefined;
  let opening: Promise<Client> | undefined;
  const open = async (): Promise<Client> => {
    // Each statement of a script that only reads is rolled back, and so needs no session.
    if (write) checkDirect(config);
    visit = await openVisit(config, { identities: task.identities });
    if (write) await claimSession(config, visit.login, visit.destination);
    await checkSchemaUsable(visit.login.client, task, config);
    return visit.login.client;
  };
  const inTurn = limitTo(1);
  const ask = <Row>(sql: string, values?: unknown[]): Promise<Row[]> =>
    inTurn(async () => (await send(await (opening ??= open()), sql, values, write)).rows as Row[]);
  const opened = (): Promise<Client | undefined> => inTurn(() => opening?.catch(() => undefined));
  try {
    const value = await inBlockOf(reachesOf(task, config), write, async (shard) =>
      script({
        name: config.name,
        config,
        shard,
        key: task.runTime.get(config.name)?.key,
        query: ask,
      }),
    );
    const client = await opened();
    if (client && visit && write) {
      await checkCommitted(client);
      await checkKeptSession(config, visit.login, visit.destination);
    }
    return value;
  } finally {
    await opened();
    await visit?.login.close();
  }
}

async function send(
  client: Client,
  text: string,
  values: unknown[] | undefined,
  write: boolean,
): Promise<QueryResult> {
  if (write) return [await client.query(text, values)].flat().at(-1) as QueryResult;
  // The extended protocol allows only one statement, so a write cannot follow a COMMIT in the same
  // text.
  const statement = { text, values, queryMode: 'extended' } as QueryConfig;
  try {
    return await rolledBack(client, () => client.query(statement), { begin: 'BEGIN READ ONLY' });
  } catch (cause) {
    const { message, routine } = cause as DatabaseError;
    const isSeveral = hasSqlState(cause, SQLSTATE.syntaxError) && routine === 'exec_parse_message';
    if (!hasSqlState(cause, SQLSTATE.readOnlySqlTransaction) && !isSeveral) throw cause;
    const problem = isSeveral ? 'A read-only query is one statement' : message;
    throw new ReadOnlyError(`${problem}. To allow it, add --write.`, { cause });
  }
}

async function checkCommitted(client: Client): Promise<void> {
  const { rows } = await client.query<{ open: boolean }>(
    'SELECT transaction_timestamp() <> statement_timestamp() AS open',
  );
  if (!rows[0]?.open) return;
  throw new ConfigurationError(
    'A transaction was left open, and is rolled back. End it with COMMIT.',
  );
}
