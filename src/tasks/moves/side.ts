import type { Client } from 'pg';
import type { DatabaseConfig } from '../../config/database-config';
import { storeOf } from '../../directory/store-of';
import { ConfigurationError, isUnknownShard, listNames, quoteName } from '../../errors';
import { DETECTION_SECONDS } from '../../pool/lag';
import { checkChangeable, readEnvironment, type Change } from '../../postgres/environment-record';
import type { Ask } from '../../postgres/request';
import { LOCKS } from '../../postgres/own-tables';
import { digestOf } from '../../sharding/strategies/strategy';
import { withLock } from '../admin/advisory-lock';
import { askOn, rolledBack, withClient, withOwnSession } from '../admin/client';
import type { DirectoryTask } from '../directory-task';
import { explainHiddenRows } from '../admin/hidden-rows';
import { configuredHome, homeSchema, searchedSchemas } from '../admin/home-schema';
import { loginOf, type Identities } from '../admin/identities';
import { replayed } from '../admin/replay';
import { MIGRATION_LOCK } from '../migrations/migration-lock';

/** A shard, as tasks reach it. */
export interface ShardAddress {
  readonly shard: string;
  /** The entry of the role `tasks`, else its writer. */
  readonly config: DatabaseConfig;
  /** The task's identities. Each session on the shard adds to them. */
  readonly identities: Identities;
  /** The databases of every role. */
  readonly databases: readonly DatabaseConfig[];
  /**
   * The task and directory that are connecting, to compare with the database's environment record.
   */
  readonly visitor: Pick<Change, 'task' | 'directory'>;
}

/** A session on one end of a move. */
export interface Side extends ShardAddress {
  readonly client: Client;
  readonly ask: Ask;
  /** The schema of its own tables. */
  readonly home: string;
}

// Both ends must format values identically, and the app's timeouts must not cancel a copy.
const SETTINGS = `
  SET DateStyle = 'ISO, YMD'; SET IntervalStyle = postgres; SET TimeZone = 'UTC'; SET lc_monetary = 'C';
  SET extra_float_digits = 3; SET bytea_output = hex; SET row_security = off; SET jit = off;
  SET statement_timeout = 0; SET lock_timeout = 0; SET idle_in_transaction_session_timeout = 0;
  SET default_transaction_isolation = 'read committed';
  SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off';
  SELECT set_config(name, '0', false) FROM pg_settings WHERE name IN ('idle_session_timeout', 'transaction_timeout')`;

export async function addressOf(
  run: Pick<DirectoryTask, 'manager' | 'task'>,
  shard: string,
): Promise<ShardAddress> {
  const address = await findAddress(run, shard);
  if (address) return address;
  const { manager } = run;
  throw new ConfigurationError(
    `${manager.name} has no shard ${quoteName(shard)}. Its shards: ${listNames(await manager.allShardNames())}. The command knows those that a class declares only through --app.`,
  );
}

/** Undefined for a shard that the class does not have. */
export async function findAddress(
  { manager, task }: Pick<DirectoryTask, 'manager' | 'task'>,
  shard: string,
): Promise<ShardAddress | undefined> {
  const roles = await manager.findShard(shard).catch((error: unknown) => {
    if (!isUnknownShard(error)) throw error;
  });
  if (!roles) return undefined;
  const writer = manager.replicaSet(shard, roles, 'writing');
  const { first, schema } = roles.get('tasks') ?? writer;
  const { name } = first.config;
  const isListed = task.configurations.configsFor({ name, includeHidden: true }).length > 0;
  const store = isListed ? undefined : storeOf(manager);
  const directory = store && task.identities.of(store.database.config)?.databaseName;
  return {
    shard,
    visitor: { task: task.name, directory },
    config: schema ? first.config.with({ schema_search_path: schema.searchPath }) : first.config,
    identities: task.identities,
    databases: [...roles.values()].flatMap(({ pools }) => pools.map(({ config }) => config)),
  };
}

/** The same for two shards that share their tables. */
export async function locationOf({ config, identities }: ShardAddress): Promise<string> {
  await identities.ask([config]);
  const found = identities.of(config);
  const user = searchedSchemas(config)[0] === '$user' ? found?.user : undefined;
  return JSON.stringify([found?.database ?? loginOf(config), configuredHome(config), user]);
}

export function withSide<T>(address: ShardAddress, work: (side: Side) => Promise<T>): Promise<T> {
  const { config, identities } = address;
  const asSide = async (client: Client): Promise<T> => {
    await client.query(SETTINGS);
    // Makes the server cancel a long statement if the mover is killed. Not every server supports
    // this setting.
    await client.query("SET client_connection_check_interval = '1s'").catch(() => {});
    const home = await homeSchema(client, config);
    return await work({ ...address, client, ask: askOn(client), home });
  };
  return withOwnSession(config, asSide, { identities }).catch((error: unknown) => {
    throw explainHiddenRows(error);
  });
}

/** Runs in one read-only transaction with local settings, so it is safe behind any pooler. */
export function withReadOnlySide<T>(
  address: ShardAddress,
  work: (side: Side) => Promise<T>,
): Promise<T> {
  const { config, identities } = address;
  const asSide = async (client: Client): Promise<T> => {
    const home = await homeSchema(client, config);
    const side = { ...address, client, ask: askOn(client), home };
    return await rolledBack(client, () => work(side), { begin: `BEGIN READ ONLY; ${SETTINGS}` });
  };
  return withClient(config, asSide, { identities });
}

/** Held on each end for as long as a mover is at work there. */
export function moverLock(shard: string, key: string): [number, number] {
  return [LOCKS.mover, digestOf(`${shard}/${key}`).readUInt32BE() >>> 1];
}

/**
 * Opens a side that will be changed. It blocks migrations, and waits for any statement that a
 * killed mover of this key is still running there.
 */
export function withLockedSide<T>(
  address: ShardAddress,
  key: string,
  work: (side: Side) => Promise<T>,
): Promise<T> {
  return withSide(address, async (side) => {
    const { client, ask, config, home, visitor } = side;
    // A move that is run from a cloned directory would fence the original's tenant, and its cleanup
    // would delete it.
    checkChangeable(await readEnvironment(ask), { ...visitor, config, schema: home });
    return await withLock(client, { shared: [MIGRATION_LOCK] }, 'A migrator', () =>
      withLock(client, moverLock(address.shard, key), 'An earlier mover', () => work(side)),
    );
  });
}

/**
 * Waits a limited time for a shard's replicas. Returns the seconds for which one in the rotation
 * may still lag.
 */
export async function lagOf({ config, databases }: ShardAddress): Promise<number> {
  if (await replayed(config, databases)) return 0;
  return Math.max(...databases.map(({ maxLag }) => maxLag)) + DETECTION_SECONDS;
}

/** The server's error for some SQL, if anything. */
export function objectionTo(side: Side, sql: string): Promise<string | undefined> {
  return rolledBack(side.client, () =>
    side.client.query(sql).then(
      () => undefined,
      ({ message, detail }: Error & { detail?: string }) =>
        [message, detail].filter(Boolean).join(': '),
    ),
  );
}
