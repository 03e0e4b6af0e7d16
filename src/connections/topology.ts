import type { DatabaseConfig } from '../config/database-config';
import type { Database, DatabaseConfigurations } from '../config/database-configurations';
import { declaredShards, sourceOf } from '../context/class-options';
import {
  connectionClassOf,
  declarationOf,
  declare,
  identityOf,
  nameOf,
  noteUser,
  parentOf,
  type ClassUser,
} from '../context/connection-class';
import type { ShardBy } from '../context/key';
import { keyLookupsOf, strategyOf } from '../context/key-lookup';
import { ConfigurationError, ConnectionNotDefinedError } from '../errors';
import { sharedBySchemas, TenantSchema } from '../postgres/tenant-schema';
import { TableCatalog } from '../tables/table-catalog';
import { OnDemandShards, supplyOf, type Site } from './on-demand-shards';
import type { Pool } from '../pool/pool';
import { PoolRegistry } from '../pool/registry';
import { relievePredecessors } from './predecessors';
import { ReplicaSet, type Shard } from './replica-set';
import { DEFAULT_SHARD, RoleManager, type DirectoryClient } from './role-manager';

type Databases = Database | readonly Database[];

interface Resolved {
  readonly source: readonly Database[];
  readonly configs: readonly DatabaseConfig[];
  readonly schema?: TenantSchema;
}

/** A test's sandbox, for what changes a database past the router. */
export interface OpenSandbox {
  readonly hasEnded: boolean;
  onRollback(undo: () => Promise<void>): void;
}

export const OPEN_CLIENT = Symbol('open client');

/** A `shardBy` whose answers are in a directory, for which each handler has a client of its own. */
export type DirectoryStrategy = ShardBy & {
  readonly [OPEN_CLIENT]: (topology: Topology) => DirectoryClient;
};

/** Which connection classes a handler has met, and the databases that each has now. */
export class Topology {
  readonly pools = new PoolRegistry();
  /** The tables of all the entities and models that the handler has met. */
  readonly tables = new TableCatalog();
  /** Whether any class has shards that must be looked up. */
  hasOnDemandShards = false;
  /** Set if databases that a split would separate are already treated as separate. */
  rehearsal: 'raise' | 'warn' | undefined;
  configurations: DatabaseConfigurations;
  /** Gives the test's sandbox that the calling code is in, if any. */
  findSandbox: (() => OpenSandbox | undefined) | undefined;
  closedAt = Infinity;
  /** The greatest `max_lag` of any database that it has used. */
  longestLag = 0;
  readonly #aliases: ReadonlyMap<string | undefined, string>;
  readonly #managers = new Map<object, RoleManager>();
  /** Classes whose connection was removed as a whole, so that they use their parent's. */
  readonly #removed = new Set<object>();
  /** The cached result of `managerOf` for each class. Any change clears it. */
  #answers = new WeakMap<object, RoleManager | null>();
  #default: RoleManager | undefined;
  /** For databases that are used with no connection class. */
  readonly #alone = new Map<string, RoleManager>();
  readonly #directories = new Map<ShardBy, DirectoryClient>();
  readonly #asUser: ClassUser = { isOpen: true };
  #redirect = (config: DatabaseConfig): DatabaseConfig => config;

  constructor(configurations: DatabaseConfigurations, writingRole?: string, readingRole?: string) {
    this.configurations = configurations;
    this.#aliases = new Map([
      [writingRole, 'writing'],
      [readingRole, 'reading'],
    ]);
  }

  get managers(): RoleManager[] {
    return [...this.#managers.values()];
  }

  /** Grows with each class and each table's description that the handler meets. */
  get version(): number {
    return this.tables.version + this.#managers.size;
  }

  /** The two roles by their usual names, whatever the handler calls them. */
  role(name: string): string {
    return this.#aliases.get(name) ?? name;
  }

  /** The manager of the nearest connection class, or none if the class has no such ancestor. */
  managerOf(target: object): RoleManager | undefined {
    let answer = this.#answers.get(target);
    if (answer === undefined) this.#answers.set(target, (answer = this.#search(target) ?? null));
    return answer ?? undefined;
  }

  /** For entities with no connection class: whichever writes to the first database. */
  get defaultManager(): RoleManager {
    if (this.#default) return this.#default;
    const primary = this.#primaryName();
    const writesToPrimary = ({ sharded, shards }: RoleManager): boolean =>
      !sharded && shards.get(DEFAULT_SHARD)?.get('writing')?.first.config.name === primary;
    return (this.#default = this.managers.find(writesToPrimary) ?? this.managerOfDatabase(primary));
  }

  /** One configured database by itself. */
  managerOfDatabase(name: string): RoleManager {
    let manager = this.#alone.get(name);
    if (!manager) {
      const resolved = this.#resolve(name, 'writing', name);
      const defaults = { sharded: false, defaultRole: 'writing', defaultShard: undefined };
      this.#alone.set(name, (manager = new RoleManager(name, undefined, defaults)));
      this.#put(manager, DEFAULT_SHARD, 'writing', resolved);
      if (this.#isDevelopment) relievePredecessors(name, this);
    }
    return manager;
  }

  redirected(config: DatabaseConfig): DatabaseConfig {
    return this.#redirect(config);
  }

  /** Sends every database's work somewhere else. It resolves when the old pools have drained. */
  redirect(redirect: (config: DatabaseConfig) => DatabaseConfig): Promise<void> {
    this.#redirect = redirect;
    return this.#resolveAgain();
  }

  /** A name that the new configuration lacks raises, and changes nothing. */
  reload(configurations: DatabaseConfigurations): Promise<void> {
    const before = this.configurations;
    const gone = [...this.#alone].filter(
      ([name]) => configurations.configsFor({ name, includeHidden: true }).length === 0,
    );
    this.configurations = configurations;
    for (const [name] of gone) this.#alone.delete(name);
    try {
      const drained = this.#resolveAgain();
      const unused = gone.flatMap(([, manager]) =>
        manager.replace(DEFAULT_SHARD, 'writing', undefined),
      );
      return Promise.all([drained, this.pools.release(unused)]).then(() => {});
    } catch (error) {
      this.configurations = before;
      for (const [name, manager] of gone) this.#alone.set(name, manager);
      throw error;
    }
  }

  #resolveAgain(): Promise<void> {
    const entries = [...this.#managers.values(), ...this.#alone.values()].flatMap((manager) =>
      [...manager.shards].flatMap(([shard, roles]) =>
        [...roles].map(([role, { source }]) => {
          const resolved = this.#resolve(manager.name, role, source);
          return { manager, shard, role, resolved };
        }),
      ),
    );
    const old = entries.flatMap(({ manager, shard, role, resolved }) =>
      this.#put(manager, shard, role, resolved),
    );
    this.#changed();
    return this.pools.release([...old, ...this.#clearOnDemand()]);
  }

  establish(given: object, shard: string | undefined, role: string, databases: Databases): void {
    const target = identityOf(given);
    const resolved = this.#resolve(nameOf(target), this.role(role), databases);
    const declaration = declare(target);
    const manager = this.#ownManager(target) ?? this.#add(target);
    const shardName = shard ?? manager.shardName(undefined);
    if (shard !== undefined && shard !== DEFAULT_SHARD) manager.sharded = true;
    this.#removed.delete(target);
    void this.pools.release(this.#put(manager, shardName, this.role(role), resolved));
    declaration.sharded = manager.sharded;
    declaration.defaultShard = manager.sharded ? manager.defaultShard : undefined;
    this.#changed();
  }

  remove(given: object, shard: string | undefined, role: string | undefined): Promise<void> {
    const target = identityOf(given);
    const manager = this.#ownManager(target);
    if (!manager) return Promise.resolve();
    const pools: Pool[] = [];
    for (const name of shard === undefined ? [...manager.shards.keys()] : [shard]) {
      const roles = role === undefined ? (manager.shards.get(name)?.keys() ?? []) : [role];
      for (const one of roles) pools.push(...manager.replace(name, this.role(one), undefined));
    }
    // A class that lost its last shard by name is still sharded: its rows are not its parent's.
    if (manager.shards.size === 0 && (shard === undefined || !manager.sharded)) {
      this.#removed.add(target);
    }
    this.#changed();
    return this.pools.release(pools);
  }

  async clear(): Promise<void> {
    await Promise.all([
      this.pools.clear(),
      ...[...this.#directories.values()].map((directory) => directory.rest()),
    ]);
  }

  async close(): Promise<void> {
    this.closedAt = Math.min(this.closedAt, performance.now());
    this.#asUser.isOpen = false;
    this.#clearOnDemand();
    const directories = [...this.#directories.values()].map((directory) => directory.close());
    await Promise.all([this.pools.close(), ...directories]);
  }

  /** Work that began before the handler was closed may finish. */
  checkOpen(began = Infinity): void {
    if (this.closedAt === Infinity || began < this.closedAt) return;
    throw new ConnectionNotDefinedError('The connection handler is closed. Make a new one.');
  }

  #search(target: object): RoleManager | undefined {
    let removed: RoleManager | undefined;
    for (let at = connectionClassOf(target); at; at = connectionClassOf(parentOf(at))) {
      const manager = this.#ownManager(at);
      if (manager && !this.#removed.has(at)) return manager;
      if (declarationOf(at)?.options) removed ??= manager;
    }
    return removed;
  }

  #ownManager(target: object): RoleManager | undefined {
    const known = this.#managers.get(target);
    const options = declarationOf(target)?.options;
    if (known || !options) return known;

    // Every name is resolved first, so that a bad one leaves nothing half made.
    const name = nameOf(target);
    const declared = options.shards
      ? declaredShards(options)
      : { [DEFAULT_SHARD]: options.database };
    const entries = Object.entries(declared).flatMap(([shard, roles]) =>
      Object.entries(roles).map(([alias, databases]) => {
        const role = this.role(alias);
        const where = options.shards ? `${name}, shard ${shard}` : name;
        return { shard, role, resolved: this.#resolve(where, role, databases) };
      }),
    );
    const manager = this.#add(target);
    for (const { shard, role, resolved } of entries) this.#put(manager, shard, role, resolved);
    return manager;
  }

  #add(target: object): RoleManager {
    const options = declarationOf(target)?.options;
    const manager = new RoleManager(nameOf(target), target, {
      sharded: options?.shards !== undefined,
      defaultRole: this.role(options?.defaultRole ?? 'writing'),
      defaultShard: options?.defaultShard,
    });
    manager.directory = this.#directoryOf(strategyOf(target));
    manager.keyLookup = manager.directory?.homes ?? keyLookupsOf(target)[0];
    if (this.rehearsal && (options?.shardBy ?? options?.shardKey)) manager.rehearsed = this;
    manager.isolatesRows = options?.isolateRows === true;
    const source = options && sourceOf(options);
    const supply = source ? supplyOf(source, manager.name) : manager.directory;
    this.hasOnDemandShards ||= supply !== undefined;
    manager.onDemand =
      supply &&
      new OnDemandShards(supply, this.pools, (name, site) => this.#build(manager, name, site));
    this.#managers.set(target, manager);
    noteUser(target, this.#asUser);
    if (options?.name !== undefined || this.#isDevelopment) relievePredecessors(manager.name, this);
    this.#default = undefined;
    return manager;
  }

  #directoryOf(strategy: ShardBy | undefined): DirectoryClient | undefined {
    if (!strategy || !(OPEN_CLIENT in strategy)) return undefined;
    const client =
      this.#directories.get(strategy) ?? (strategy as DirectoryStrategy)[OPEN_CLIENT](this);
    this.#directories.set(strategy, client);
    return client;
  }

  #build(manager: RoleManager, name: string, { roles, database, schema }: Site): Shard {
    const templates = Object.entries(roles).map(([alias, databases]) => {
      const role = this.role(alias);
      return { role, ...this.#resolve(manager.describe(name), role, databases) };
    });
    const hasNamesakes = templates.some(({ configs }) => configs.some((one) => one.databaseTasks));
    const resolved = templates.map(({ role, source, configs }): [string, Resolved] => {
      const own = configs.map((config) => {
        // A template may take no tasks itself, since it need not name a real database.
        const changes = { database_tasks: true, ...(database !== undefined && { database }) };
        if (schema !== undefined) return sharedBySchemas(config.with(changes));
        if (database === undefined) return config;
        return config.with(changes, role === 'writing' ? name : `${name}@${config.name}`);
      });
      const path =
        schema === undefined
          ? undefined
          : new TenantSchema(schema, configs[0] as DatabaseConfig, { hasNamesakes });
      return [role, { source, configs: own, schema: path }];
    });
    return new Map(resolved.map(([role, one]) => [role, this.#setOf(manager, role, one)]));
  }

  #clearOnDemand(): Pool[] {
    return this.managers.flatMap(({ onDemand }) => onDemand?.clear() ?? []);
  }

  #put(manager: RoleManager, shard: string, role: string, resolved: Resolved): readonly Pool[] {
    return manager.replace(shard, role, this.#setOf(manager, role, resolved));
  }

  #setOf(
    { connectionClass }: RoleManager,
    role: string,
    { source, configs, schema }: Resolved,
  ): ReplicaSet {
    for (const { maxLag } of role === 'writing' ? [] : configs)
      this.longestLag = Math.max(this.longestLag, maxLag);
    const pools = configs.map((config) => this.pools.retain(config));
    const balance = connectionClass && declarationOf(connectionClass)?.options?.balance;
    return new ReplicaSet(source, pools, balance, schema);
  }

  #resolve(where: string, role: string, databases: Databases): Resolved {
    try {
      const source = [databases].flat();
      return {
        source,
        configs: source.map((one) => this.#redirect(this.configurations.resolve(one))),
      };
    } catch (error) {
      if (error instanceof ConfigurationError)
        error.message += ` (Named by ${where}, role ${role}.)`;
      throw error;
    }
  }

  /**
   * Only in development are modules reloaded, so only there does a class's source name identify it.
   */
  get #isDevelopment(): boolean {
    return this.configurations.env === 'development';
  }

  #primaryName(): string {
    const all = this.configurations.configsFor({ includeHidden: true });
    const config =
      all.find(({ name }) => name === 'primary') ?? all.find(({ replica }) => !replica);
    if (config) return config.name;
    throw new ConfigurationError(
      `Something with no connection class needs a default database, and the ${this.configurations.env} environment has none. Configure one named primary, set DATABASE_URL, or name a class.`,
    );
  }

  #changed(): void {
    this.#answers = new WeakMap();
    this.#default = undefined;
  }
}
