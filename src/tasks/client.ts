import type { Client } from 'pg';
import type { DatabaseConfig } from '../config/database-config';
import { unreachable } from '../postgres/errors';
import type { Ask } from '../postgres/admin';
import { openClient } from '../postgres/connect/open-client';
import { checkDirect } from '../postgres/pgbouncer';

export const NO_SUCH_DATABASE = '3D000';

/** A session of the task's own, which ends with the work and takes its locks with it. */
export async function withClient<T>(
  config: DatabaseConfig,
  work: (client: Client) => Promise<T>,
): Promise<T> {
  checkDirect(config);
  const client = await openClient(config).catch((error: Error) => {
    throw unreachable(config, error);
  });
  try {
    return await work(client);
  } finally {
    await client.end();
  }
}

export function askOn(client: Client): Ask {
  return async (sql, values) => (await client.query<Record<string, unknown>>(sql, values)).rows;
}

export async function inTransaction<T>(client: Client, work: (ask: Ask) => Promise<T>): Promise<T> {
  await client.query('BEGIN ISOLATION LEVEL READ COMMITTED');
  try {
    const result = await work(askOn(client));
    await client.query('COMMIT');
    return result;
  } catch (error) {
    await client.query('ROLLBACK').catch(() => {});
    throw error;
  }
}

/** Whether a connection failed only since its database does not exist. */
export function isMissingDatabase(error: unknown): boolean {
  return (error as { cause?: { code?: unknown } }).cause?.code === NO_SUCH_DATABASE;
}
