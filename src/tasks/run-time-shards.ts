import limitTo from 'p-limit';
import type { DatabaseConfig } from '../config/database-config';
import { looksLikeUrl } from '../config/connection-url';
import type { Template } from '../connections/directory';
import type { RoleManager } from '../connections/role-manager';
import { placeOf } from '../pool/budget';
import type { Topology } from '../connections/topology';
import { ConfigurationError, DatabaseUnavailableError, quoteName } from '../errors';
import { withConnection } from '../postgres/admin';
import { storeOf } from '../directory/store-of';
import { directoryVersion } from '../directory/store/tables';
import { rolesOf, taskConfigOf, type ShardSite } from '../directory/template';
import { isMissingDatabase } from './client';

/** A shard that no file lists. */
export interface RunTimeShard {
  readonly config: DatabaseConfig;
  /** Its name to its classes, if tasks know it by another. */
  readonly shard?: string;
  /** The configured entries that it takes its settings from. */
  readonly templates?: readonly string[];
  /** The handler's classes that reach it. */
  readonly managers: readonly RoleManager[];
  /** Where it is recorded, if that is a database. */
  readonly directory?: DatabaseConfig;
  /** The key that it was made for. */
  readonly key?: string | undefined;
  /** Present if it is one schema of a database that others share. */
  readonly schema?: string | undefined;
}

/** With the kind or class that it belongs to. */
type Found = RunTimeShard & { readonly owner: string };

const AT_ONCE = 8;

/**
 * The databases that hold a directory: those that the handler's classes name, and any configured
 * one but the later members of a group. `unreached` hears of each that could not be asked.
 */
export async function findDirectories(
  topology: Topology,
  unreached: (config: DatabaseConfig, error: Error) => void,
): Promise<DatabaseConfig[]> {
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
  // Of two entries for one database, a direct one wins.
  const all = [...configured, ...named].sort((a, b) => Number(b.pgbouncer) - Number(a.pgbouncer));
  const candidates = new Map(all.map((config) => [placeOf(config), config]));

  const limit = limitTo(AT_ONCE);
  const look = async (config: DatabaseConfig): Promise<DatabaseConfig[]> => {
    try {
      return (await withConnection(config, (ask) => directoryVersion(ask, config.name))) > 0
        ? [config]
        : [];
    } catch (error) {
      if (isMissingDatabase(error)) return [];
      const isSure = named.some((one) => placeOf(one) === placeOf(config));
      if (isSure || !(error instanceof DatabaseUnavailableError)) throw error;
      unreached(config, error);
      return [];
    }
  };
  return (await Promise.all([...candidates.values()].map((config) => limit(look, config)))).flat();
}

/** Those that are ready, in these directories and in the handler's other sources. */
export async function runTimeShards(
  topology: Topology,
  directories: readonly DatabaseConfig[],
): Promise<RunTimeShard[]> {
  const found: Found[] = [];
  for (const directory of directories) {
    const rows = await withConnection(directory, (ask) =>
      ask(
        `SELECT jsonb_strip_nulls(to_jsonb(shards)) AS row FROM connects_to.shards
          WHERE state = 'ready' AND coalesce(database, schema) IS NOT NULL ORDER BY name`,
      ),
    );
    for (const site of rows.map(
      ({ row }) => row as ShardSite & { kind: string; tenant?: string },
    )) {
      const managers = topology.managers.filter((manager) => {
        const store = storeOf(manager);
        return store?.kind === site.kind && placeOf(store.database.config) === placeOf(directory);
      });
      const templates = Object.values(rolesOf(site.template ?? {})).flat();
      const config = recordedConfigOf(topology, site, directory);
      const { kind: owner, tenant: key, schema } = site;
      found.push({ config, templates, managers, directory, key, schema, owner });
    }
  }
  for (const manager of topology.managers) found.push(...(await suppliedTo(topology, manager)));
  return namedApart(topology, found);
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

/** A shard's name is unique only in its own class, and a task must miss neither of two namesakes. */
function namedApart(topology: Topology, found: readonly Found[]): RunTimeShard[] {
  const siteOf = (config: DatabaseConfig, schema?: string): string =>
    JSON.stringify([placeOf(config), schema]);
  const sites = new Map(
    topology.configurations
      .configsFor({ includeHidden: true })
      .map((config) => [config.name, config.isPostgres ? siteOf(topology.redirected(config)) : '']),
  );
  return found.flatMap(({ owner, ...one }) => {
    const { config } = one;
    const site = siteOf(config, one.schema);
    let { name } = config;
    while (sites.has(name) && sites.get(name) !== site) name = `${owner}.${name}`;
    if (sites.has(name)) return [];
    sites.set(name, site);
    return name === config.name
      ? one
      : { ...one, config: config.with({}, name), shard: config.name };
  });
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
