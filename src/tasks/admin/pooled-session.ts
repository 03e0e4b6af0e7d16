import type { DatabaseConfig } from '../../config/database-config';
import { ConfigurationError } from '../../errors';
import {
  logInTo,
  type ClientLogin,
  type Destination,
  type LoginOptions,
} from '../../postgres/destination';
import { identify } from '../../postgres/identity';
import { sessionSql } from '../../postgres/pgbouncer';
import { findPooling, type Login, type Pooling } from '../../postgres/pooler';

export function poolingOf(
  config: DatabaseConfig,
  login: Login,
  destination: Destination,
  options?: LoginOptions,
): Promise<Pooling> {
  if (config.pgbouncer) return Promise.resolve('transaction');
  return findPooling(login, destination, () => logInTo(config, options));
}

/**
 * Checks that no pooler shares the session, before work that holds a lock or a setting from one
 * transaction to the next.
 */
export async function claimSession(
  config: DatabaseConfig,
  login: ClientLogin,
  destination: Destination,
  options?: LoginOptions,
): Promise<void> {
  const pooling = await poolingOf(config, login, destination, options);
  if (pooling === 'transaction') {
    throw new ConfigurationError(
      `${config.name} is behind a pooler that changes its session between transactions, and this task needs a direct connection. ${directUrlAdvice(config)}`,
    );
  }
  // A pooler may have dropped the entry's start-up settings.
  const settings = pooling === 'session' && sessionSql(config);
  if (settings) await login.client.query(settings);
}

/**
 * Checks the session again after the work, since a busy pooler can pass the first check by chance.
 */
export async function checkKeptSession(
  config: DatabaseConfig,
  { ask }: Login,
  before: Destination,
): Promise<void> {
  // If the session has ended, the server released its locks, so there is nothing to report.
  const now = before.isPooled ? await identify(ask).catch(() => before) : before;
  if (now.server === before.server && now.pid === before.pid) return;
  throw new ConfigurationError(
    `A pooler changed the session of ${config.name} during the task, so its locks and settings did not hold, and may be left in the pool. Check what it did, and have the pooler reconnect. ${directUrlAdvice(config)}`,
  );
}

export function directUrlAdvice(config: DatabaseConfig): string {
  const likely = likelyDirectUrl(config);
  return `For tasks, give it the server's own URL ${whereUrlGoes(config)}${likely ? `: probably ${likely}, with your password` : ''}.`;
}

function whereUrlGoes({ env, path }: DatabaseConfig): string {
  if (path !== env && !path.startsWith(`${env}.`)) return 'where its class names it';
  const entry = path.slice(env.length + 1) || 'primary';
  const variable = entry === 'primary' ? 'DATABASE_URL' : `${entry.toUpperCase()}_DATABASE_URL`;
  return `in ${variable}, or in the entry ${path}`;
}

/** Neon's pooled host has a suffix. Supabase's pooler keeps sessions on its other port. */
function likelyDirectUrl({ address }: DatabaseConfig): string | undefined {
  const { host, port, user, database } = address;
  const neon = host.replace(/^([^.]+)-pooler(?=\..*\bneon\.tech$)/, '$1');
  const isSupabase = /\.supabase\.com?$/.test(host) && String(port) === '6543';
  if (neon === host && !isSupabase) return undefined;
  const [login, path] = [user, database].map(encodeURIComponent);
  return `postgres://${login}@${neon}:${isSupabase ? 5432 : port}/${path}`;
}
