import { DatabaseConfigurations, type Database } from '../config/database-configurations';
import { checkFunction, checkName, checkOptions } from '../arguments';
import { checkDatabases, checkRole } from '../context/class-options';
import { checkClass, type ConnectionClass } from '../context/connection-class';
import { choiceFor, currentFrame } from '../context/frame';
import type { Key } from '../context/key';
import { findShardOfKey, noShardBy, shardOfChoice } from '../context/key-lookup';
import { ConfigurationError, ConnectionNotDefinedError, UnsupportedQueryError } from '../errors';
import type { Directory } from './directory';
import { forEachTenant, type EachTenantOptions } from '../sharding/across/each-tenant';
import { checkFanOut, FanOut, type FanOutOptions } from '../sharding/across/fan-out';
import { checkHealth, type Health, type HealthOptions } from './health-report';
import type { PoolInfo } from '../pool/pool';
import type { RoleManager } from './role-manager';
import type { StandIns } from '../transactions/branch';
import { Topology } from './topology';

const WARMING_AT_ONCE = 8;

export interface ConnectionHandlerOptions {
  /** Another name for the role `writing`. */
  readonly writingRole?: string;
  /** Another name for the role `reading`. */
  readonly readingRole?: string;
  /**
   * Treats global and tenant classes, shards and keys as separate databases while they share a
   * database. Work that a split would break is refused (`raise`), or passes and is reported
   * (`warn`).
   */
  readonly rehearsal?: 'raise' | 'warn' | undefined;
}

export interface PoolSelection {
  readonly role?: string;
  readonly shard?: string;
}

/**
 * Owns every pool. An app makes one, hands it to each ORM, and closes it at the end.
 *
 * @example
 * ```ts
 * const handler = new ConnectionHandler(loadConfigurations());
 * process.once('SIGTERM', () => void handler.close());
 * ```
 */
export class ConnectionHandler {
  readonly #topology: Topology;
  readonly #standIns: StandIns = { find: undefined };

  constructor(configurations: DatabaseConfigurations, options: ConnectionHandlerOptions = {}) {
    checkConfigurations('ConnectionHandler', configurations);
    checkOptions('ConnectionHandler', options, ['writingRole', 'readingRole', 'rehearsal']);
    const { writingRole = 'writing', readingRole = 'reading', rehearsal } = options;
    if (![undefined, 'raise', 'warn'].includes(rehearsal)) {
      throw new ConfigurationError("ConnectionHandler: rehearsal must be 'raise' or 'warn'.");
    }
    checkRole('ConnectionHandler', 'writingRole', writingRole);
    checkRole('ConnectionHandler', 'readingRole', readingRole);
    if ([readingRole, 'reading'].includes(writingRole) || readingRole === 'writing') {
      throw new ConfigurationError('ConnectionHandler: the two roles need names of their own.');
    }
    this.#topology = new Topology(configurations, writingRole, readingRole);
    this.#topology.rehearsal = rehearsal;
  }

  /** @internal */
  static topologyOf(caller: string, handler: unknown): Topology {
    if (handler instanceof ConnectionHandler) return handler.#topology;
    throw new ConfigurationError(`${caller} takes a ConnectionHandler as its first argument.`);
  }

  /** @internal */
  static standInsOf(handler: ConnectionHandler): StandIns {
    return handler.#standIns;
  }

  /**
   * Gives a class a database for a role (by default `writing`) and a shard, at once. Work under way
   * finishes on the database that this replaces.
   */
  establishConnection(
    database: Database | readonly Database[],
    options: PoolSelection & { readonly for: ConnectionClass },
  ): PoolInfo[] {
    checkSelection('establishConnection', options?.for, options, ['for', 'role', 'shard']);
    checkDatabases('establishConnection: the database', database);
    this.#topology.checkOpen();
    const { for: target, role = 'writing' } = options;
    this.#topology.establish(target, options.shard, role, database);
    const shard = options.shard ?? this.#manager(target).defaultShard;
    return this.retrieveConnectionPool(target, { role, shard });
  }

  /**
   * Removes from a class the given role, the given shard, or with neither all that it has. It
   * resolves when work under way has finished and the pools that nothing else uses are closed.
   */
  async removeConnectionPool(target: ConnectionClass, options: PoolSelection = {}): Promise<void> {
    checkSelection('removeConnectionPool', target, options);
    await this.#topology.remove(target, options.shard, options.role);
  }

  /** The pools that a class would use, by default for the current role and shard. Empty if none. */
  retrieveConnectionPool(target: ConnectionClass, options: PoolSelection = {}): PoolInfo[] {
    checkSelection('retrieveConnectionPool', target, options);
    const manager = this.#manager(target);
    const frame = currentFrame();
    const choice = choiceFor(frame, manager.connectionClass);
    const role = this.#topology.role(options.role ?? choice.role ?? manager.defaultRole);
    try {
      const name = manager.shardName(
        options.shard ?? shardOfChoice(manager, choice, frame?.placements),
      );
      return manager
        .replicaSet(name, manager.shard(name, frame?.placements), role)
        .pools.map((pool) => pool.info);
    } catch (error) {
      // A key whose shard needs a lookup has no pool yet either.
      if (error instanceof ConnectionNotDefinedError || error instanceof UnsupportedQueryError)
        return [];
      throw error;
    }
  }

  /** Every pool of the classes that this handler has registered. */
  connectionPoolList(): PoolInfo[] {
    return this.#topology.pools.inUse.map((pool) => pool.info);
  }

  /** Whether a pool that the class would use has an open connection. */
  isConnected(target: ConnectionClass, options: PoolSelection = {}): boolean {
    return this.retrieveConnectionPool(target, options).some(({ busy, idle }) => busy + idle > 0);
  }

  /** Whether any connection is checked out. */
  hasActiveConnections(): boolean {
    return this.#topology.pools.all.some((pool) => pool.lent.size > 0);
  }

  /** Closes idle connections now, and checked-out ones at checkin. Pools reopen on next use. */
  async clearAllConnections(): Promise<void> {
    await this.#topology.clear();
  }

  /** A class's shards, the declared ones first and in their order. An unsharded class has none. */
  async shardNames(target: ConnectionClass): Promise<string[]> {
    checkClass('shardNames', target);
    return await this.#manager(target).allShardNames();
  }

  /** The shard of a class that holds a key. */
  async shardFor(target: ConnectionClass, key: Key): Promise<string> {
    checkClass('shardFor', target);
    const manager = this.#manager(target);
    if (!manager.keyLookup) throw noShardBy(target);
    const name = await findShardOfKey(manager, key);
    await manager.findShard(name);
    return name;
  }

  /** The directory of a class whose `shardBy` is `byDirectory`. */
  directory(target: ConnectionClass): Directory {
    checkClass('directory', target);
    const manager = this.#manager(target);
    if (manager.directory) return manager.directory.directoryFor(manager);
    throw new ConfigurationError(
      `${manager.name} has no directory. Give it shardBy: byDirectory({ database }).`,
    );
  }

  /**
   * Runs `fn` on each of a class's shards, with limited concurrency, and returns the results in
   * their order.
   */
  async connectedToAllShards<T>(
    target: ConnectionClass,
    fn: (shard: string) => T,
    options: FanOutOptions = {},
  ): Promise<{ shard: string; value: Awaited<T> }[]> {
    checkClass('connectedToAllShards', target);
    checkFunction('connectedToAllShards', fn);
    checkFanOut('connectedToAllShards', options);
    return await (await FanOut.over(this.#manager(target), options, 'function')).each(fn);
  }

  /**
   * Runs `fn` once for each key of a class's directory, in a block for that key, with limited
   * concurrency. A failure stops no other tenant: at the end, it raises `TENANTS_FAILED`, which
   * lists the `failures`.
   */
  async forEachTenant(
    target: ConnectionClass,
    fn: (key: string) => unknown,
    options: EachTenantOptions = {},
  ): Promise<void> {
    checkClass('forEachTenant', target);
    await forEachTenant(this.#manager(target), fn, options);
  }

  /** Probes every server now. A writer that is `down` is the cue for a read-only mode. */
  health(options: HealthOptions = {}): Promise<Health[]> {
    return checkHealth(this.#topology, options);
  }

  /**
   * Opens a connection in every pool, and `min_connections` soon after. A pool whose server is down
   * is skipped.
   */
  async warm(): Promise<void> {
    this.#topology.checkOpen();
    const pools = this.#topology.pools.inUse;
    const open = async (): Promise<void> => {
      for (let pool; (pool = pools.shift());) {
        pool.server.touch(pool.config);
        if (pool.server.down) continue;
        const connection = await Promise.resolve(pool.checkout({ holding: false })).catch(
          () => undefined,
        );
        if (connection) pool.checkin(connection);
      }
    };
    await Promise.all(Array.from({ length: WARMING_AT_ONCE }, open));
  }

  /**
   * Switches to another configuration at once. Unchanged entries keep their pools. It resolves when
   * the other pools have finished their work and closed.
   */
  async reload(configurations: DatabaseConfigurations): Promise<void> {
    checkConfigurations('reload', configurations);
    this.#topology.checkOpen();
    await this.#topology.reload(configurations);
  }

  /**
   * Refuses new work, lets work under way finish, and closes every connection. A checked-out
   * connection that sits unused for `checkout_timeout` is destroyed.
   */
  close(): Promise<void> {
    return this.#topology.close();
  }

  #manager(target: object): RoleManager {
    return this.#topology.managerOf(target) ?? this.#topology.defaultManager;
  }
}

function checkSelection(
  caller: string,
  target: unknown,
  options: PoolSelection,
  known = ['role', 'shard'],
): void {
  checkOptions(caller, options, known);
  checkClass(caller, target);
  checkRole(caller, 'role', options.role);
  checkName(caller, 'shard', options.shard);
}

function checkConfigurations(caller: string, configurations: unknown): void {
  if (configurations instanceof DatabaseConfigurations) return;
  throw new ConfigurationError(
    `${caller} takes loadConfigurations() or new DatabaseConfigurations(object).`,
  );
}
