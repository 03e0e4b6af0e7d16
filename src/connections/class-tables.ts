import { warn } from '../config/warning';
import type { ConnectsToOptions } from '../context/class-options';
import { declarationOf, nameOf, type ConnectionClass } from '../context/connection-class';
import type { TableRules } from '../context/table-rules';
import { quoteName } from '../errors';
import { groupBy } from '../group-by';
import type { Catalogue } from '../tables/catalogue';
import { spelledLike, type TableDescription, type TablePath } from '../tables/description';
import { TableMap, type ClassRole, type MapSources } from '../tables/table-map';
import type { RoleManager } from './role-manager';
import type { Topology } from './topology';

/** What a caller knows beyond the handler. */
export interface MoreSources {
  readonly catalogue?: Catalogue | undefined;
  /** Of entities that no DataSource has told the handler about. */
  readonly descriptions?: readonly TableDescription[] | undefined;
  /** These win over the classes' own. */
  readonly rules?: TableRules | undefined;
  readonly columns?: readonly string[] | undefined;
}

/** Whether a class's tables hold tenants, as opposed to being global. */
export function hasTenants(manager: RoleManager): boolean {
  return manager.sharded || optionsOf(manager)?.shardKey !== undefined;
}

/** The table map of one class. Classes that share its directory have the same tenants, and count as it. */
export function tableMapOf(
  topology: Topology,
  manager: RoleManager,
  more: MoreSources = {},
): TableMap {
  return new TableMap(mapSourcesOf(topology, manager, more));
}

export function mapSourcesOf(
  topology: Topology,
  manager: RoleManager,
  more: MoreSources = {},
): MapSources {
  const isOwn = (other: RoleManager): boolean =>
    other === manager || (manager.directory !== undefined && other.directory === manager.directory);
  const own = topology.managers.filter(isOwn);
  const locations = new Set(own.flatMap(locationsOf));
  const roles = new Map<ConnectionClass | undefined, ClassRole>();
  const roleOf = (connectionClass: ConnectionClass | undefined): ClassRole => {
    const other = connectionClass && topology.managerOf(connectionClass);
    if (!other) return { name: 'the default database', is: 'global', isBeside: true };
    const is = isOwn(other) ? 'own' : hasTenants(other) ? 'other' : 'global';
    return { name: other.name, is, isBeside: locationsOf(other).some((one) => locations.has(one)) };
  };
  // A global class may say which tables are global too, but not where another class's key is.
  const ofGlobals = topology.managers
    .filter((other) => !hasTenants(other))
    .flatMap(rulesOf)
    .filter(([, rule]) => typeof rule === 'string');

  return {
    descriptions: [...topology.tables.descriptions, ...(more.descriptions ?? [])],
    catalogue: more.catalogue,
    shardKeys: own.flatMap((one) => optionsOf(one)?.shardKey ?? []),
    rules: { ...Object.fromEntries([...ofGlobals, ...own.flatMap(rulesOf)]), ...more.rules },
    columns: more.columns,
    roleOf(connectionClass) {
      if (!roles.has(connectionClass)) roles.set(connectionClass, roleOf(connectionClass));
      return roles.get(connectionClass) as ClassRole;
    },
  };
}

const maps = new WeakMap<RoleManager, { readonly version: number; readonly map: TableMap }>();

/** The map that needs no database: it has only the tables of entities and models. It is kept until they change. */
export function describedMapOf(topology: Topology, manager: RoleManager): TableMap {
  const { version } = topology;
  let known = maps.get(manager);
  if (known?.version !== version)
    maps.set(manager, (known = { version, map: tableMapOf(topology, manager) }));
  return known.map;
}

/** Whether every shard has the same rows of a table that an entity or a model describes. */
export function isEverywhere(
  topology: Topology,
  manager: RoleManager,
  { schema, name }: TablePath,
): boolean {
  return (
    describedMapOf(topology, manager).named(schema ? `${schema}.${name}` : name)?.kind ===
    'everywhere'
  );
}

/** A `shardKey` with a typo would route nothing, and say nothing. */
export function warnOfUnusedKeys(topology: Topology, added: readonly TableDescription[]): void {
  for (const [connectionClass, tables] of groupBy(added, (table) => table.connectionClass)) {
    const shardKey = connectionClass && declarationOf(connectionClass)?.options?.shardKey;
    const isUsed = (one: TableDescription): unknown =>
      one.connectionClass === connectionClass && one.key;
    if (!shardKey || topology.tables.descriptions.some(isUsed)) continue;
    const alike = spelledLike(
      tables.flatMap(({ columns }) => columns),
      shardKey,
    );
    const kind = tables[0]?.orm === 'Prisma' ? 'field of its models' : 'property of its entities';
    warn(
      'CONNECTS_TO_UNUSED_SHARD_KEY',
      `The shardKey of ${nameOf(connectionClass)} is ${quoteName(shardKey)}, which is no ${kind}, so no call finds its shard by its data. ${alike ? `Give the name that the app has for the column ${alike}.` : "Give the name of the one that holds the tenant's key."}`,
    );
  }
}

function optionsOf({ connectionClass }: RoleManager): ConnectsToOptions | undefined {
  return connectionClass && declarationOf(connectionClass)?.options;
}

export function rulesOf(manager: RoleManager): [string, TableRules[string]][] {
  return Object.entries(optionsOf(manager)?.tables ?? {});
}

function locationsOf({ shards }: RoleManager): string[] {
  return [...shards.values()].flatMap((roles) => roles.get('writing')?.place ?? []);
}
