import { escapeIdentifier, type Client } from 'pg';
import type { DatabaseConfig } from '../config/database-config';
import { ConfigurationError } from '../errors';
import { firstSchemaOf } from '../postgres/search-path';
import { ensureSchema } from './home-schema';
import { withClient } from './task';

const LONGEST_NAME = 63;
const NO_SUCH_DATABASE = '3D000';
/** Someone else made it first. Which of these a server says depends on the timing. */
const ALREADY_THERE = new Set<unknown>(['42P04', '42P06', '23505']);

/** Says whether it was missing. One that exists needs no access to any other. */
export async function createDatabase(config: DatabaseConfig): Promise<boolean> {
  const name = quotedName(config);
  let created = false;
  try {
    await withClient(config, (client) => createSchema(client, config));
    return created;
  } catch (error) {
    if (!isMissing(error)) throw error;
  }
  try {
    await onServer(config, (client) => client.query(`CREATE DATABASE ${name}`));
    created = true;
  } catch (error) {
    if (!ALREADY_THERE.has((error as { code?: unknown }).code)) throw error;
  }
  if (config.schemaSearchPath) await withClient(config, (client) => createSchema(client, config));
  return created;
}

/** Says whether it was there. It is refused while anyone is connected. */
export function dropDatabase(config: DatabaseConfig): Promise<boolean> {
  const name = quotedName(config);
  return onServer(config, async (client) => {
    try {
      await client.query(`DROP DATABASE ${name}`);
      return true;
    } catch (error) {
      if ((error as { code?: unknown }).code === NO_SUCH_DATABASE) return false;
      throw error;
    }
  });
}

/** Without the first schema of its search path, a database's tables would be made in the next. */
export async function createSchema(
  client: Client,
  { schemaSearchPath }: DatabaseConfig,
): Promise<void> {
  const schema = schemaSearchPath && firstSchemaOf(schemaSearchPath);
  if (!schema) return;
  await ensureSchema(client, schema).catch((error: { code?: unknown }) => {
    if (!ALREADY_THERE.has(error.code)) throw error as Error;
  });
}

async function onServer<T>(
  config: DatabaseConfig,
  work: (client: Client) => Promise<T>,
): Promise<T> {
  // An app's statement_timeout is not meant for copying a template.
  const on = (database: string): Promise<T> =>
    withClient(config.with({ database, variables: undefined }), work);
  if (config.address.database === 'postgres') return await on('template1');
  return await on('postgres').catch((error: unknown) => {
    if (!isMissing(error)) throw error;
    return on('template1');
  });
}

function isMissing(error: unknown): boolean {
  return (error as { cause?: { code?: unknown } }).cause?.code === NO_SUCH_DATABASE;
}

// The server would cut a longer one, and two shards could become one database.
function quotedName({ env, name, address }: DatabaseConfig): string {
  if (Buffer.byteLength(address.database) <= LONGEST_NAME)
    return escapeIdentifier(address.database);
  throw new ConfigurationError(`is longer than PostgreSQL's ${LONGEST_NAME} bytes. Shorten it.`, {
    path: `${env}.${name}.database`,
  });
}
