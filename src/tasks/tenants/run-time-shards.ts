import limitTo from 'p-limit';
import type { DatabaseConfig } from '../../config/database-config';
import { looksLikeUrl } from '../../config/connection-url';
import type { Template } from '../../connections/directory';
import type { RoleManager } from '../../connections/role-manager';
import type { Topology } from '../../connections/topology';
import { ConfigurationError, DatabaseUnavailableError, quoteName } from '../../errors';
import { withConnection } from '../../postgres/admin';
import type { Ask } from '../../postgres/request';
import { storeOf } from '../../directory/store-of';
import { directoryVersion } from '../../directory/store/tables';
import { rolesOf, taskConfigOf, type ShardSite } from '../../directory/template';
import { isMissingDatabase } from '../admin/client';
import { loginOf, type Identities } from '../admin/identities';
import { TaskSessions } from '../admin/task-sessions';

/** A shard that was created at run time, and is not in the configuration. */
export interface RunTimeShard {
  readonly config: DatabaseConfig;
  /** The name that its classes use, if tasks use another. */
  readonly shard?: string;
  /** The configured entries that it takes its settings from. */
  readonly templates?: readonly string[];
  /** The handler's classes that reach it. */
  readonly managers: readonly RoleManager[];
  /** The app's users on it, while it is being made and cannot be looked up. */
  readonly users?: readonly string[];
  /** Where it is recorded, if that is a database. */
  readonly directory?: DatabaseConfig;
  /** The key that it was made for. */
  readonly key?: string | undefined;
  /** Present if it is one schema of a database that others share. */
  readonly schema?: string | undefined;
}

/** With the kind or class that it belongs to. */
type Found = RunTimeShard & { readonly owner: string };

/** What a task knows of its databases. */
interface Known {
  readonly topology: Topology;
  readonly identities: Identities;
  readonly sessions?: TaskSessions;
}

const AT_ONCE = 8;

/**
 * The databases that hold a directory. It queries those that the handler's classes name, the first
 * of each group with `migrations_paths`, and every entry without. This must finish before anything
 * changes, since a database's isolation and sequences depend on the tenants listed in any
 * directory. So a long list without `migrations_paths` costs a second login to each database that
 * the session limit has closed. `unreached` is called for each that could not be queried.
 */
export async function findDirectories(
  known: Known,
  unreached: (config: DatabaseConfig, error: Error) => void,
): Promise<DatabaseConfig[]> {
  const { topology, identities } = known;
  const named = topology.managers.flatMap((manager) => storeOf(manager)?.database.config ?? []);
  const groups = new Set<string>();
  const configured = topology.configurations
    .configsFor({ includeHidden: true })
    .filter(({ isPostgres, replica }) => isPostgres && !replica)
    .filter(({ migrationsPaths }) => {
      const paths = migrationsPaths.join();
      return paths === '' || (!groups.has(paths) && groups.add(paths));
    })
    .map((config) => topology.redirected(config));
  const all = [...configured, ...named].sort((a, b) => Number(b.pgbouncer) - Number(a.pgbouncer));
  const candidates = [...new Map(all.map((config) => [loginOf(config), config])).values()];

  const failures = new Map<DatabaseConfig, Error>();
  const versions = new Map<DatabaseConfig, number>();
  const look = async (config: DatabaseConfig): Promise<void> => {
    await readOn(known, config, (ask) => directoryVersion(ask, config.name)).then(
      (found) => versions.set(config, found),
      (error: Error) => failures.set(config, error),
    );
  };
  const limit = limitTo(AT_ONCE);
  // In reverse, since the last sessions opened stay open, and the task begins with its first
  // databases.
  await Promise.all(candidates.toReversed().map((config) => limit(look, config)));
  for (const config of candidates) {
    const error = failures.get(config);
    if (!error) continue;
    // Another user of the same database may lack the privileges.
    const isAnswered = (other: DatabaseConfig): boolean => identities.areOne(config, other);
    if (identities.of(config) && [...versions.keys()].some(isAnswered)) continue;
    if (isMissingDatabase(error)) continue;
    const isSure = named.some((one) => loginOf(one) === loginOf(config));
    if (isSure || !(error instanceof DatabaseUnavailableError)) throw error;
    unreached(config, error);
  }

  const ways = new Map<string | undefined, DatabaseConfig[]>();
  for (const config of candidates.filter((one) => versions.get(one))) {
    const database = identities.of(config)?.database;
    ways.set(database, [config, ...(ways.get(database) ?? [])]);
  }
  return await Promise.all([...ways.values()].map((entries) => mostDirect(entries, identities)));
}

function readOn<T>(
  { identities, sessions = new TaskSessions(identities) }: Known,
  config: DatabaseConfig,
  read: (ask: Ask) => Promise<T>,
): Promise<T> {
  if (!config.pgbouncer)
    return sessions.withClient(config, (_client, { login }) => read(login.ask));
  // Behind PgBouncer, only the app's kind of connection has the entry's settings.
  return withConnection(config, async (ask, connection) => {
    identities.note(config, { ...(await connection.identify()), isPooled: true });
    return await read(ask);
  });
}

/**
 * Of the entries for one database, the first direct one, else the first behind a session pooler.
 */
async function mostDirect(
  entries: readonly DatabaseConfig[],
  identities: Identities,
): Promise<DatabaseConfig> {
  const [first] = entries as [DatabaseConfig];
  const direct = entries.find((one) => !one.pgbouncer && !identities.of(one)?.isPooled);
  if (direct || entries.length === 1) return direct ?? first;
  const sessions = new TaskSessions(identities);
  for (const config of entries) if (await sessions.canOwn(config)) return config;
  return first;
}

/**
 * The shards that are ready, in these directories and in the handler's other sources. Those that
 * are `listed` already are left out, and keep their names.
 */
export async function runTimeShards(
  known: Known,
  directories: readonly DatabaseConfig[],
  listed: readonly RunTimeShard[] = [],
): Promise<RunTimeShard[]> {
  const { topology, identities } = known;
  const found: Found[] = [];
  for (const directory of directories) {
    for (const site of await sitesIn(known, directory, "state = 'ready'")) {
      const managers = topology.managers.filter((manager) => {
        const store = storeOf(manager);
        return store?.kind === site.kind && identities.areOne(store.database.config, directory);
      });
      const templates = Object.values(rolesOf(site.template ?? {})).flat();
      const config = recordedConfigOf(topology, site, directory);
      const { kind: owner, tenant: key, schema } = site;
      found.push({ config, templates, managers, directory, key, schema, owner });
    }
  }
  for (const manager of topology.managers) found.push(...(await suppliedTo(topology, manager)));
  return await namedApart(known, found, listed);
}

/** The shards that are being created. One may not exist yet, or be left over from a crash. */
export async function unfinishedShards(
  known: Known,
  directories: readonly DatabaseConfig[],
): Promise<Pick<RunTimeShard, 'config' | 'schema'>[]> {
  const shards: Pick<RunTimeShard, 'config' | 'schema'>[] = [];
  for (const directory of directories) {
    for (const site of await sitesIn(known, directory, "state = 'creating'")) {
      try {
        shards.push({ config: taskConfigOf(known.topology, site), schema: site.schema });
      } catch (error) {
        // A leftover's template may have left the configuration.
        if (!(error instanceof ConfigurationError)) throw error;
      }
    }
  }
  return shards;
}

/** One other shard that is ready, and was made from the same template as `site`. */
export async function siblingOf(
  known: Known,
  directory: DatabaseConfig,
  { name, template }: ShardSite,
): Promise<DatabaseConfig | undefined> {
  const condition = "state = 'ready' AND name <> $1 AND template = $2::jsonb";
  const [site] = await sitesIn(known, directory, condition, [name, JSON.stringify(template)], 1);
  return site && taskConfigOf(known.topology, site);
}

async function sitesIn(
  known: Known,
  directory: DatabaseConfig,
  condition: string,
  values: unknown[] = [],
  limit: number | 'ALL' = 'ALL',
): Promise<(ShardSite & { kind: string; tenant?: string })[]> {
  const rows = await readOn(known, directory, (ask) =>
    ask(
      `SELECT jsonb_strip_nulls(to_jsonb(shards)) AS row FROM connects_to.shards
        WHERE ${condition} AND coalesce(database, schema) IS NOT NULL ORDER BY name LIMIT ${limit}`,
      values,
    ),
  );
  return rows.map(({ row }) => row as ShardSite & { kind: string });
}

function recordedConfigOf(
  topology: Topology,
  site: ShardSite,
  directory: DatabaseConfig,
): DatabaseConfig {
  try {
    return taskConfigOf(topology, site);
  } catch (error) {
    throw new ConfigurationError(
      `The directory in ${directory.name} has the shard ${quoteName(site.name)}, whose template must stay configured. ${(error as Error).message}`,
    );
  }
}

/**
 * Prefixes a shard's name with its owner if it clashes. Names are unique only within a class, and a
 * task must reach both shards.
 */
async function namedApart(
  { topology, identities }: Known,
  found: readonly Found[],
  listed: readonly RunTimeShard[],
): Promise<RunTimeShard[]> {
  const holders = new Map<string, Pick<RunTimeShard, 'config' | 'schema'>>();
  for (const config of topology.configurations.configsFor({ includeHidden: true }))
    holders.set(config.name, { config: config.isPostgres ? topology.redirected(config) : config });
  for (const shard of listed) holders.set(shard.config.name, shard);
  const isRival = async (name: string, { config, schema }: RunTimeShard): Promise<boolean> => {
    const holder = holders.get(name);
    if (!holder) return false;
    if (!holder.config.isPostgres || holder.schema !== schema) return true;
    return (await identities.sharing(config, [holder.config])).length === 0;
  };
  const shards: RunTimeShard[] = [];
  for (const { owner, ...one } of found) {
    const { config } = one;
    let { name } = config;
    while (await isRival(name, one)) name = `${owner}.${name}`;
    if (holders.has(name)) continue;
    holders.set(name, one);
    shards.push(
      name === config.name ? one : { ...one, config: config.with({}, name), shard: config.name },
    );
  }
  return shards;
}

async function suppliedTo(topology: Topology, manager: RoleManager): Promise<Found[]> {
  const supply = manager.onDemand?.supply;
  if (!supply || (supply === manager.directory && storeOf(manager))) return [];
  const found: Found[] = [];
  for (const shard of await supply.shardNames()) {
    const { roles, database, schema } = (await supply.sites.lookUp(shard, undefined, shard)).value;
    const isConfigured = typeof roles.writing === 'string' && !looksLikeUrl(roles.writing);
    if (isConfigured && (database ?? schema) === undefined) continue;
    const config = taskConfigOf(topology, {
      name: shard,
      template: roles as Template,
      database,
      schema,
    });
    found.push({ config, managers: [manager], schema, owner: manager.name });
  }
  return found;
}
