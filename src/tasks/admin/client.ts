import type { Client } from 'pg';
import type { DatabaseConfig } from '../../config/database-config';
import type { Ask } from '../../postgres/request';
import { serverSettings } from '../../postgres/connect/startup-options';
import {
  destinationOf,
  logInTo,
  type ClientLogin,
  type Destination,
  type LoginOptions,
} from '../../postgres/destination';
import { checkDirect } from '../../postgres/pgbouncer';
import type { Identities } from './identities';
import { claimSession, checkKeptSession } from './pooled-session';
import { hasSqlState, SQLSTATE } from '../../postgres/sqlstate';

/** A task's login to one database. */
export interface Visit {
  readonly login: ClientLogin;
  readonly destination: Destination;
}

export type ClientWork<T> = (client: Client, visit: Visit) => Promise<T>;

interface VisitOptions extends LoginOptions {
  /** Records where the entry leads, which saves a later login. */
  readonly identities?: Identities;
}

/**
 * Runs `work` on a new connection. The work must keep no session state between transactions, so it
 * is safe behind any pooler.
 */
export async function withClient<T>(
  config: DatabaseConfig,
  work: ClientWork<T>,
  options?: VisitOptions,
): Promise<T> {
  const visit = await openVisit(config, options);
  try {
    return await work(visit.login.client, visit);
  } finally {
    await visit.login.close();
  }
}

/** A session of the task's own, which ends with the work and takes its locks with it. */
export async function withOwnSession<T>(
  config: DatabaseConfig,
  work: ClientWork<T>,
  options?: VisitOptions,
): Promise<T> {
  checkDirect(config);
  return await withClient(config, onOwnSession(config, work, options), options);
}

/** Wraps `work` so that it fails if a pooler swaps its server session. */
export function onOwnSession<T>(
  config: DatabaseConfig,
  work: ClientWork<T>,
  options?: LoginOptions,
): ClientWork<T> {
  return async (client, visit) => {
    await claimSession(config, visit.login, visit.destination, options);
    try {
      return await work(client, visit);
    } finally {
      // Checked after a failure too, since a swapped session is then the more useful error.
      await checkKeptSession(config, visit.login, visit.destination);
    }
  };
}

/** The caller closes its login. */
export async function openVisit(config: DatabaseConfig, options?: VisitOptions): Promise<Visit> {
  // PgBouncer is sent no settings at start-up.
  if (config.pgbouncer && serverSettings(config, {}).values.size > 0) checkDirect(config);
  let login: ClientLogin | undefined;
  try {
    login = await logInTo(config, options);
    const destination = await destinationOf(config, login);
    options?.identities?.note(config, destination);
    return { login, destination };
  } catch (error) {
    options?.identities?.note(config, error as Error);
    await login?.close();
    throw error;
  }
}

export function askOn(client: Client): Ask {
  return async (sql, values) => (await client.query<Record<string, unknown>>(sql, values)).rows;
}

/** A view of a client with `query` replaced, for code that must see each statement of a migration. */
export function withQuery(client: Client, query: (...args: never[]) => unknown): Client {
  return new Proxy(client, {
    get(target, key): unknown {
      if (key === 'query') return query;
      const value: unknown = Reflect.get(target, key);
      return typeof value === 'function' ? value.bind(target) : value;
    },
  });
}

interface TransactionOptions {
  /** The BEGIN, and any statements that go with it in one round trip. */
  readonly begin?: string;
}

/** Commits the work, or rolls it back if it throws. */
export function inTransaction<T>(
  client: Client,
  work: (ask: Ask) => Promise<T>,
  { begin = 'BEGIN ISOLATION LEVEL READ COMMITTED' }: TransactionOptions = {},
): Promise<T> {
  return transact(client, work, { begin, commits: true });
}

/** Runs `work` in a transaction that is always rolled back. */
export function rolledBack<T>(
  client: Client,
  work: (ask: Ask) => Promise<T>,
  { begin = 'BEGIN' }: TransactionOptions = {},
): Promise<T> {
  return transact(client, work, { begin, commits: false });
}

async function transact<T>(
  client: Client,
  work: (ask: Ask) => Promise<T>,
  { begin, commits }: { readonly begin: string; readonly commits: boolean },
): Promise<T> {
  let isCommitted = false;
  try {
    await client.query(begin);
    const result = await work(askOn(client));
    if (commits) await client.query('COMMIT');
    isCommitted = commits;
    return result;
  } finally {
    // A rollback fails only if the session is lost, which has already ended the transaction.
    if (!isCommitted) await client.query('ROLLBACK').catch(() => {});
  }
}

/** Whether a connection failed only since its database does not exist. */
export function isMissingDatabase(error: unknown): boolean {
  return hasSqlState((error as Error).cause, SQLSTATE.invalidCatalogName);
}
