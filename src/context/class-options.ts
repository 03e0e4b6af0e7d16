import type { Database } from '../config/database-configurations';
import { ConfigurationError, listNames, quoteName } from '../errors';
import { checkFlag, checkName, checkOptions, isMapping } from '../arguments';
import type { Balance } from './balance';
import type { ShardBy } from './key';
import { checkTableRules, type TableRules } from './table-rules';

/** The database, or the equal databases, of each role. */
export type Roles = Readonly<Record<string, Database | readonly Database[]>>;

/** Supplies a class's shards as they are needed. */
export interface ShardSource {
  /**
   * Returns a shard's roles, or undefined if there is no such shard. The result is cached for 10 s.
   */
  find(name: string): Promise<Roles | undefined>;
  list(): Promise<string[]>;
}

/** A connection class's databases: the roles of one, or those of each shard. */
export type ConnectsToOptions = (
  | {
      readonly database: Roles;
      readonly shards?: undefined;
      readonly defaultShard?: undefined;
      readonly shardBy?: undefined;
    }
  | {
      readonly shards: Readonly<Record<string, Roles>> | ShardSource;
      /** Used when no block chooses a shard. */
      readonly defaultShard?: string;
      /** Which shard holds a key. */
      readonly shardBy?: ShardBy | ((key: never) => string | PromiseLike<string>);
      readonly database?: undefined;
    }
) & {
  /**
   * The class's identity, where a bundler renames it or evaluates it again. Classes with one name
   * are one class. Errors, events and captured contexts use it in place of the class's own name.
   */
  readonly name?: string;
  /**
   * The property or column that holds each row's key, in the entities or models that have it. With
   * `database`, it marks the tenants' tables ahead of a split.
   */
  readonly shardKey?: string;
  /**
   * How tables relate to the class's tenants, where no entity or model says. It describes, and
   * routes nothing.
   */
  readonly tables?: TableRules;
  /** Lets each statement see and change only the rows of its key, once `db:isolate` has run. */
  readonly isolateRows?: boolean;
  /** Used when no block chooses a role. By default `writing`. */
  readonly defaultRole?: string;
  /** The role that `auto` sends its reads to. By default `reading`. */
  readonly readFrom?: string;
  /** How to choose among a role's databases. By default by weight, work outstanding and latency. */
  readonly balance?: Balance;
};

export function sourceOf({ shards }: ConnectsToOptions): ShardSource | undefined {
  return typeof shards?.find === 'function' ? (shards as ShardSource) : undefined;
}

export function declaredShards(options: ConnectsToOptions): Readonly<Record<string, Roles>> {
  return sourceOf(options) ? {} : ((options.shards as Record<string, Roles> | undefined) ?? {});
}

export function checkClassOptions(options: ConnectsToOptions): void {
  checkOptions('@ConnectsTo', options, [
    'database',
    'shards',
    'defaultShard',
    'defaultRole',
    'readFrom',
    'balance',
    'shardBy',
    'shardKey',
    'name',
    'tables',
    'isolateRows',
  ]);
  checkFlag('@ConnectsTo', 'isolateRows', options.isolateRows);
  checkName('@ConnectsTo', 'name', options.name);
  const { database, shards, defaultShard, defaultRole } = options;
  checkName('@ConnectsTo', 'defaultShard', defaultShard);
  checkName('@ConnectsTo', 'defaultRole', defaultRole);
  checkRole('@ConnectsTo', 'readFrom', options.readFrom);
  const { balance = 'adaptive' } = options;
  if (typeof balance !== 'function' && balance !== 'adaptive' && balance !== 'round-robin') {
    throw new ConfigurationError(
      '@ConnectsTo: balance must be adaptive, round-robin or a function.',
    );
  }
  if ((database === undefined) === (shards === undefined)) {
    throw new ConfigurationError('@ConnectsTo takes either database or shards, and not both.');
  }
  if (database !== undefined) checkRoles('@ConnectsTo: database', database);
  else if (!isMapping(shards) || (sourceOf(options) && typeof shards.list !== 'function')) {
    throw new ConfigurationError('@ConnectsTo: shards must be a map, or have find and list.');
  }
  for (const [name, roles] of Object.entries(declaredShards(options)))
    checkRoles(`@ConnectsTo: shards.${name}`, roles);

  const { shardKey } = options;
  const shardBy = options.shardBy as ShardBy | undefined;
  checkName('@ConnectsTo', 'shardKey', shardKey);
  checkTableRules(options.tables);
  if (options.isolateRows && (shardKey ?? shardBy) === undefined) {
    throw new ConfigurationError(
      "@ConnectsTo: isolateRows needs a shardKey, which names the column of the tenant's key.",
    );
  }
  const needsStrategy = shards ? (shardBy ?? shardKey) !== undefined : shardBy !== undefined;
  if (needsStrategy && (typeof shardBy !== 'function' || !shards)) {
    throw new ConfigurationError(
      '@ConnectsTo: keys need shards, and a shardBy such as byHash({ shards }).',
    );
  }
  if (sourceOf(options)) return;
  const stranger = shardBy?.shards?.find((name) => !Object.hasOwn(shards ?? {}, name));
  if (stranger !== undefined) {
    throw new ConfigurationError(
      `@ConnectsTo: shardBy names the shard ${quoteName(stranger)}, which is not one of its shards: ${listNames(Object.keys(shards ?? {}))}.`,
    );
  }

  if (defaultShard !== undefined && !Object.hasOwn(shards ?? {}, defaultShard)) {
    throw new ConfigurationError(
      `@ConnectsTo: defaultShard "${defaultShard}" is not one of its shards: ${listNames(Object.keys(shards ?? {}))}.`,
    );
  }
}

export function checkRoles(what: string, roles: unknown): asserts roles is Roles {
  if (!isMapping(roles) || Object.keys(roles).length === 0) {
    throw new ConfigurationError(
      `${what} must map roles to databases, as in { writing: 'primary' }.`,
    );
  }
  for (const [role, databases] of Object.entries(roles)) {
    checkRole(what, 'a role', role);
    checkDatabases(`${what}.${role}`, databases);
  }
}

export function checkDatabases(what: string, databases: unknown): void {
  const all: unknown[] = [databases].flat();
  if (all.length === 0 || !all.every((one) => (typeof one === 'string' && one) || isMapping(one))) {
    throw new ConfigurationError(
      `${what} must be a configured name, a URL, settings, or a list of these.`,
    );
  }
}

export function checkRole(caller: string, option: string, role: unknown): void {
  checkName(caller, option, role);
  if (role === 'auto') {
    throw new ConfigurationError(`${caller}: the role name "auto" is reserved. Choose another.`);
  }
}
