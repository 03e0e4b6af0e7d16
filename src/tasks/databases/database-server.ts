import { setTimeout as delay } from 'node:timers/promises';
import limitTo from 'p-limit';
import { DatabaseError, escapeIdentifier, type Client } from 'pg';
import type { DatabaseConfig } from '../../config/database-config';
import { warn } from '../../config/warning';
import { ConfigurationError } from '../../errors';
import { checkKnownByName, findDestination, isAbsent } from '../../postgres/destination';
import { checkEnvironment, readEnvironment, type Loss } from '../../postgres/environment-record';
import {
  DEFAULT_TEMPLATE,
  maintenanceDatabases,
  onFirstOpen,
} from '../../postgres/maintenance-database';
import { LONGEST_NAME } from '../../postgres/names';
import { firstSchemaOf } from '../../postgres/search-path';
import { hasSqlState, SQLSTATE } from '../../postgres/sqlstate';
import { askOn, isMissingDatabase, withClient, type ClientWork } from '../admin/client';
import { droppingRoles } from '../isolation/role';
import { createStatement } from './create-statement';
import { claimDatabase } from './environment-recorder';
import { configuredHome, ensureSchema, hasSchema } from '../admin/home-schema';

/**
 * Another process created it first. Which of these SQLSTATEs the server gives depends on the
 * timing.
 */
const ALREADY_THERE = [
  SQLSTATE.duplicateDatabase,
  SQLSTATE.duplicateSchema,
  SQLSTATE.uniqueViolation,
];
const CREATE_ATTEMPTS = 4;
const LONGEST_PAUSE_MS = 1000;

/** Two sessions in the default template would keep each other from copying it. */
const aloneInTemplate = limitTo(1);

export interface ServerAccess {
  /** Databases on the same server that its user may connect to, in case `postgres` is closed. */
  readonly through?: readonly string[];
}

/**
 * Creates a database, and returns whether it was missing. One that exists needs no access to any
 * other.
 */
export async function createDatabase(
  config: DatabaseConfig,
  access: ServerAccess & { readonly wasDropped?: boolean } = {},
): Promise<boolean> {
  const name = quotedName(config);
  let created = false;
  try {
    // After a drop, this login is skipped, since PgBouncer would not report that the database is
    // missing.
    if (!access.wasDropped) {
      await withClient(config, (client) => createSchema(client, config));
      return created;
    }
  } catch (error) {
    if (!isMissingDatabase(error)) throw error;
  }
  if (/\$\{\w+.*\}/.test(name)) {
    throw new ConfigurationError(
      'holds a ${…} that was not expanded, so no database was created. Define that variable, and in .env take the value out of single quotes.',
      { path: `${config.env}.${config.name}.database` },
    );
  }
  try {
    await create(config, access);
    created = true;
  } catch (error) {
    if (!hasSqlState(error, ...ALREADY_THERE)) throw error;
  }
  if (config.schemaSearchPath) await withClient(config, (client) => createSchema(client, config));
  return created;
}

/**
 * Drops a database, and returns whether it existed. Without `disconnects`, it is refused while
 * anyone is connected.
 */
export async function dropDatabase(
  loss: Loss,
  { disconnects = false, ...access }: ServerAccess & { readonly disconnects?: boolean } = {},
): Promise<boolean> {
  const { config } = loss;
  const name = quotedName(config);
  const own = await findDestination(config, { vacates: true });
  if (isAbsent(own)) return false;
  return await onServer(config, access, async (client, { destination }) => {
    if (!(own instanceof Error)) checkKnownByName(config, own, destination);
    // A database that refuses logins can still be dropped, if the refusal came from the server and
    // not a pooler.
    else if (destination.isPooled || !isServersRefusal(own)) {
      // PgBouncer makes a client of a missing database wait, so the failed login does not show
      // whether it exists.
      if (await hasDatabase(client, config)) throw own;
      return false;
    }
    checkEnvironment(await readEnvironment(askOn(client), config.address.database), loss);
    try {
      await droppingRoles(askOn(client), config.address.database, () =>
        client.query(`DROP DATABASE ${name}${disconnects ? ' WITH (FORCE)' : ''}`),
      );
      return true;
    } catch (error) {
      if (hasSqlState(error, SQLSTATE.invalidCatalogName)) return false;
      throw error;
    }
  });
}

/** Drops a schema, and returns whether it existed. */
export async function dropSchema(
  config: DatabaseConfig,
  schema: string,
  loss: Loss | undefined,
): Promise<boolean> {
  if (!(await exists(config, schema))) return false;
  await withClient(config, async (client) => {
    if (loss) checkEnvironment(await readEnvironment(askOn(client)), loss);
    await client.query(`DROP SCHEMA IF EXISTS ${escapeIdentifier(schema)} CASCADE`);
  });
  return true;
}

/**
 * Throws if the database's environment record would refuse a drop. It reads the record as the drop
 * does.
 */
export async function checkDroppable(loss: Loss, access: ServerAccess): Promise<void> {
  const { config, schemas } = loss;
  const check: ClientWork<void> = async (client) => {
    const database = schemas ? undefined : config.address.database;
    checkEnvironment(await readEnvironment(askOn(client), database), loss);
  };
  if (!schemas) return await onServer(config, access, check);
  await withClient(config, check).catch((error: unknown) => {
    if (!isMissingDatabase(error)) throw error as Error;
  });
}

/** Whether its database exists, or with `schema`, that schema in it. */
export async function exists(
  config: DatabaseConfig,
  schema?: string,
  access: ServerAccess = {},
): Promise<boolean> {
  if (schema === undefined)
    return await onServer(config, access, (client) => hasDatabase(client, config));
  return await withClient(config, (client) => hasSchema(client, schema)).catch((error: unknown) =>
    isMissingDatabase(error) ? false : Promise.reject(error as Error),
  );
}

/**
 * Creates the first schema of the search path. If it were missing, tables would be created in the
 * next one.
 */
export async function createSchema(
  client: Client,
  { schemaSearchPath }: DatabaseConfig,
): Promise<void> {
  const schema = schemaSearchPath && firstSchemaOf(schemaSearchPath);
  if (!schema) return;
  await ensureSchema(client, schema).catch((error: Error) => {
    if (!hasSqlState(error, ...ALREADY_THERE)) throw error;
  });
}

async function create(config: DatabaseConfig, access: ServerAccess, attempt = 1): Promise<void> {
  try {
    await onServer(config, access, async (client) => {
      await client.query(createStatement(config));
      const claim = { env: config.env, schema: configuredHome(config) };
      await claimDatabase(client, claim, config.address.database);
    });
  } catch (error) {
    if (config.stated('template')) throw error;
    if (hasSqlState(error, SQLSTATE.invalidParameterValue)) {
      await create(config.with({ template: 'template0' }), access);
      return warn(
        'CONNECTS_TO_TEMPLATE',
        `${config.name} was made from template0, since ${DEFAULT_TEMPLATE} has another encoding or locale. Write template: template0 to accept that.`,
      );
    }
    // Another process may be creating a database from inside the template.
    if (!hasSqlState(error, SQLSTATE.objectInUse) || attempt === CREATE_ATTEMPTS) throw error;
    await delay(Math.random() * LONGEST_PAUSE_MS);
    await create(config, access, attempt + 1);
  }
}

function onServer<T>(
  config: DatabaseConfig,
  { through }: ServerAccess,
  work: ClientWork<T>,
): Promise<T> {
  const template = config.stated('template');
  const databases = maintenanceDatabases(through).filter(
    (name) => name !== config.address.database && (name !== template || name === DEFAULT_TEMPLATE),
  );
  // An app's statement_timeout is not meant for copying a template.
  return onFirstOpen(config.with({ variables: undefined }), databases, (open) =>
    open.address.database === DEFAULT_TEMPLATE
      ? aloneInTemplate(() => withClient(open, work))
      : withClient(open, work),
  );
}

async function hasDatabase(client: Client, { address }: DatabaseConfig): Promise<boolean> {
  const { rowCount } = await client.query('SELECT FROM pg_database WHERE datname = $1', [
    address.database,
  ]);
  return Boolean(rowCount);
}

function isServersRefusal({ cause }: Error): boolean {
  return cause instanceof DatabaseError && !cause.code?.startsWith('08');
}

// The server would cut a longer name, and two shards could become one database.
function quotedName({ env, name, address }: DatabaseConfig): string {
  if (Buffer.byteLength(address.database) <= LONGEST_NAME)
    return escapeIdentifier(address.database);
  throw new ConfigurationError(`is longer than PostgreSQL's ${LONGEST_NAME} bytes. Shorten it.`, {
    path: `${env}.${name}.database`,
  });
}
