import type { Client } from 'pg';
import { isProduction } from '../../config/database-configurations';
import {
  readEnvironment,
  writeEnvironment,
  type EnvironmentRecord,
} from '../../postgres/environment-record';
import { LOCKS } from '../../postgres/own-tables';
import { hasSqlState, SQLSTATE } from '../../postgres/sqlstate';
import { askOn, inTransaction } from '../admin/client';

/** The environment and owner that a task expects a database to have. */
export interface Claim {
  readonly env: string;
  readonly schema: string;
  /** For a tenant's own database, the name of the database that holds its directory. */
  readonly directory?: string | undefined;
}

/** Gives the record to write, or the same one to leave it. */
type Change = (record: EnvironmentRecord) => EnvironmentRecord;

/**
 * A record that needs no change takes one statement and no privilege. Returns the record as it is
 * afterwards.
 */
export async function changeRecord(
  client: Client,
  change: Change,
  database?: string,
): Promise<EnvironmentRecord> {
  const seen = await readEnvironment(askOn(client), database);
  if (change(seen) === seen) return seen;
  // Entries that share a database each add their own schema.
  const begin = `BEGIN ISOLATION LEVEL READ COMMITTED;
    SELECT pg_catalog.pg_advisory_xact_lock(${LOCKS.environment}, 0)`;
  return await inTransaction(
    client,
    async (ask) => {
      const record = change(await readEnvironment(ask, database));
      await writeEnvironment(ask, record);
      return record;
    },
    { begin },
  );
}

/**
 * Fills in what the database's environment record lacks. Only production overwrites another
 * environment, so a migration from a shell without NODE_ENV removes no protection. Returns
 * undefined if the user may not write the record.
 */
export async function claimDatabase(
  client: Client,
  { env, schema, directory }: Claim,
  database?: string,
): Promise<EnvironmentRecord | undefined> {
  const change: Change = (record) => {
    if (record.isUnreadable) return record;
    const said = record.environments.get(schema);
    if (said === undefined || (isProduction(env) && !isProduction(said))) {
      const environments = new Map(record.environments).set(schema, env);
      return { ...record, environments, directory: directory ?? record.directory };
    }
    const lacksDirectory = said === env && directory && record.directory === undefined;
    return lacksDirectory ? { ...record, directory } : record;
  };
  try {
    return await changeRecord(client, change, database);
  } catch (error) {
    if (hasSqlState(error, SQLSTATE.insufficientPrivilege, SQLSTATE.readOnlySqlTransaction))
      return undefined;
    throw error;
  }
}
