import type { Client } from 'pg';
import type { DatabaseConfig } from '../../config/database-config';
import { isProduction } from '../../config/database-configurations';
import { listNames, quoteName } from '../../errors';
import {
  checkEnvironment,
  isOtherDirectorys,
  readEnvironment,
  TENANT_SCHEMAS,
  type EnvironmentRecord,
  type Loss,
} from '../../postgres/environment-record';
import { askOn, withClient } from '../admin/client';
import { loginOf } from '../admin/identities';
import type { Task } from '../task';
import { claimOf } from './claims';
import { claimDatabase } from './environment-recorder';

/** Where a task lost data, or would have. */
export interface Located {
  /** The database's name on its server. */
  readonly database: string;
  /** As `host:port`. */
  readonly server: string;
  /** Present for a tenant that is one schema of that database. */
  readonly schema?: string;
}

/** What a task deletes of each selected entry. */
type Extent = 'database' | 'schema';

const OTHER_ENVIRONMENT = 'CONNECTS_TO_OTHER_ENVIRONMENT';

/**
 * Before a task deletes anything, throws if any selected database belongs to another environment.
 * The session that deletes checks again, which also covers a database that is unreachable now.
 */
export async function checkEnvironments(task: Task, extent: Extent): Promise<void> {
  task.checkDestructive();
  for (const [config, record] of await selectOwn(task))
    checkEnvironment(record, lossOf(task, config, extent));
}

/**
 * Deselects the tenants of other directories, unless they were named. Returns the environment
 * records of the rest.
 */
export async function selectOwn(task: Task): Promise<Map<DatabaseConfig, EnvironmentRecord>> {
  const byLogin = new Map(task.selected.map((config) => [loginOf(config), config]));
  const { databases } = await task.each<{ record: EnvironmentRecord }>(
    async (config) => ({ record: await visitRecord(task, config) }),
    { configs: [...byLogin.values()], quiet: true },
  );
  const found = new Map([...byLogin.keys()].map((login, at) => [login, databases[at]?.record]));
  const records = new Map<DatabaseConfig, EnvironmentRecord>();
  const others = new Set<DatabaseConfig>();
  for (const config of task.selected) {
    const record = found.get(loginOf(config));
    if (!record) continue;
    const isLeftOut =
      task.options.database === undefined &&
      isOtherDirectorys(record, claimOf(task, config).directory);
    if (isLeftOut) others.add(config);
    else records.set(config, record);
  }
  if (others.size === 0) return records;
  task.all = task.all.filter((config) => !others.has(config));
  task.selected = task.selected.filter((config) => !others.has(config));
  task.warn(
    OTHER_ENVIRONMENT,
    `${task.name} leaves out tenants that say they belong to the directory in another database, of which this may be a copy: ${listNames([...others].map(({ name }) => name))}. To take them over, name them in db:environment:set --database, with --force.`,
  );
  return records;
}

/**
 * Records the environment, on a session that changes a database's schema. A task that deletes data
 * passes `loses`, with any schemas that it empties beside its own.
 */
export async function recordEnvironment(
  client: Client,
  task: Task,
  config: DatabaseConfig,
  { loses }: { readonly loses?: readonly string[] | undefined } = {},
): Promise<void> {
  if (loses) {
    const loss = lossOf(task, config, 'schema');
    const schemas = [...(loss.schemas ?? []), ...loses];
    checkEnvironment(await readEnvironment(askOn(client)), { ...loss, schemas });
  }
  const claim = claimOf(task, config);
  const record = await claimDatabase(client, claim);
  const said = record?.environments.get(claim.schema) ?? claim.env;
  const advice = 'Check the environment and the URLs. If they are right, run db:environment:set.';
  if (said !== claim.env) {
    task.warn(
      OTHER_ENVIRONMENT,
      `${task.name} runs in ${quoteName(claim.env)}, on a database that says its environment is ${quoteName(said)}. ${advice}`,
    );
  } else if (!record && isProduction(claim.env) && !task.runTime.has(config.name)) {
    task.warn(
      'CONNECTS_TO_UNRECORDED',
      `${quoteName(config.address.user)} may not record that a database's environment is ${quoteName(claim.env)}, so a task in another environment could erase it. Run db:environment:set once as the database's owner.`,
    );
  }
}

export function lossOf(task: Task, config: DatabaseConfig, extent: Extent): Loss {
  const { schema, directory } = claimOf(task, config);
  return {
    task: task.name,
    config,
    schemas: extent === 'schema' || schema === TENANT_SCHEMAS ? [schema] : undefined,
    tenantOf: task.runTime.has(config.name) ? { directory } : undefined,
    force: task.options.force ?? false,
  };
}

export function locate(
  { identities, runTime }: Task,
  config: DatabaseConfig,
  schema = runTime.get(config.name)?.schema,
): Located {
  const { host, port, database } = config.address;
  return {
    database: identities.of(config)?.databaseName ?? database,
    server: `${host}:${port}`,
    ...(schema !== undefined && { schema }),
  };
}

// Reads the environment record. It also notes the database's identity, which saves the drop a
// login.
function visitRecord({ identities }: Task, config: DatabaseConfig): Promise<EnvironmentRecord> {
  const options = { identities, timeoutMs: config.connectTimeout * 1000 };
  return withClient(config, (_client, { login }) => readEnvironment(login.ask), options);
}
