import type { Database } from '../config/database-configurations';
import { ConfigurationError, listNames, quoteName } from '../errors';
import { checkFlag, checkName, checkOptions } from '../arguments';
import type { Balance } from './balance';
import type { ShardBy } from './key';
import { signatureOf } from './signature';
import { checkTableRules, type TableRules } from './table-rules';

/** A class or an `EntitySchema` that carries `@ConnectsTo`, or inherits it. */
export type ConnectionClass = object;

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

/** A handler that has met a class. It is not the handler itself, which a class must not keep alive. */
export interface ClassUser {
  isOpen: boolean;
}

/** What is known of a connection class without a handler. The classes of one `name` share it. */
export interface Declaration {
  /** The class that stands for it in frames and handlers: the first of its `name`. */
  readonly identity: object;
  /** Missing for a class that got its connections from `establishConnection` alone. */
  readonly options?: ConnectsToOptions;
  readonly signature: string;
  /** Equal for classes that were declared together, and so are not reloads of each other. */
  readonly batch: number;
  readonly users: Set<ClassUser>;
  sharded: boolean;
  defaultShard: string | undefined;
}

const declarations = new WeakMap<object, Declaration>();
const byName = new Map<string, WeakRef<object>[]>();
let isolating: readonly object[] = [];
let batch = 0;

/**
 * Makes a class a connection class: it and its subclasses use these databases. The nearest
 * decorator wins, and nothing merges. Also a plain call: `ConnectsTo(options)(entitySchema)`.
 *
 * @example
 * ```ts
 *   @ ConnectsTo({ database: { writing: 'primary', reading: 'primary_replica' } })
 *   abstract class ApplicationRecord {}
 * ```
 */
export function ConnectsTo(options: ConnectsToOptions): <T extends object>(target: T) => T {
  check(options);
  const { shards, defaultShard } = options;
  return function decorate(target) {
    if (isClassDescriptor(target)) return { ...target, finisher: decorate };
    checkClass('@ConnectsTo', target);
    if (declarations.get(target)?.options) {
      throw new ConfigurationError(
        `${nameOf(target)} already has @ConnectsTo. To change its databases, use handler.establishConnection.`,
      );
    }
    const declared = {
      options,
      signature: signatureOf(options),
      sharded: shards !== undefined,
      defaultShard: defaultShard ?? (declaredShards(options).default ? 'default' : undefined),
    };
    const earlier = options.name === undefined ? undefined : declarationNamed(options.name);
    if (earlier) redeclare(target, earlier, declared);
    else register(target, declared);
    isolating = isolating.filter((other) => other !== identityOf(target));
    if (options.isolateRows) isolating = [...isolating, identityOf(target)];
    return target;
  };
}

/**
 * Without `experimentalDecorators`, Turbopack compiles decorators by the proposal of 2018. That
 * passes a description of the class, and gives the class itself to a `finisher`.
 */
function isClassDescriptor(target: unknown): boolean {
  return isMap(target) && target.kind === 'class' && Array.isArray(target.elements);
}

/** The classes that have `isolateRows`, whether or not a handler has met them. */
export function isolatingClasses(): readonly object[] {
  return isolating;
}

export function sourceOf({ shards }: ConnectsToOptions): ShardSource | undefined {
  return typeof shards?.find === 'function' ? (shards as ShardSource) : undefined;
}

export function declaredShards(options: ConnectsToOptions): Readonly<Record<string, Roles>> {
  return sourceOf(options) ? {} : ((options.shards as Record<string, Roles> | undefined) ?? {});
}

export function declarationOf(target: object): Declaration | undefined {
  return declarations.get(target);
}

/** Lets blocks name a class that has no decorator. */
export function declare(target: object): Declaration {
  return (
    declarations.get(target) ??
    register(target, { signature: '', sharded: false, defaultShard: undefined })
  );
}

/** The class that stands for this one, which is itself unless an earlier one has its `name`. */
export function identityOf(target: object): object {
  return declarations.get(target)?.identity ?? target;
}

export function noteUser(target: object, user: ClassUser): void {
  const users = declarations.get(target)?.users;
  for (const other of users ?? []) if (!other.isOpen) users?.delete(other);
  users?.add(user);
  batch++;
}

/** Whether handlers have used a class, and all of them are closed. */
export function isRetired({ users }: Declaration): boolean {
  return users.size > 0 && [...users].every(({ isOpen }) => !isOpen);
}

/** The classes that have this name, as their `name` or in their source. */
export function classesCalled(name: string): object[] {
  return byName.get(name)?.flatMap((reference) => reference.deref() ?? []) ?? [];
}

type Declared = Omit<Declaration, 'identity' | 'batch' | 'users'>;

function register(target: object, declared: Declared): Declaration {
  const declaration = { ...declared, identity: target, batch, users: new Set<ClassUser>() };
  declarations.set(target, declaration);
  for (const name of new Set([nameOf(target), sourceNameOf(target)])) {
    const others = byName.get(name)?.filter((reference) => reference.deref()) ?? [];
    byName.set(name, [...others, new WeakRef(target)]);
  }
  void Promise.resolve().then(() => batch++);
  return declaration;
}

function declarationNamed(name: string): Declaration | undefined {
  return classesCalled(name)
    .map(declarationOf)
    .find((declaration) => declaration?.options?.name === name);
}

/**
 * An open handler has built its pools from the earlier options, so only a class whose handlers are
 * all closed takes new ones.
 */
function redeclare(target: object, earlier: Declaration, declared: Declared): void {
  if (isRetired(earlier)) {
    Object.assign(earlier, declared, { users: new Set() });
  } else if (earlier.signature !== declared.signature) {
    throw new ConfigurationError(
      `@ConnectsTo: a class with other options already has the name ${quoteName(nameOf(earlier.identity))}. Give each class its own name. If this is the same class after an edit, restart the process.`,
    );
  }
  declarations.set(target, earlier);
}

/** The class that a class extends, or that an `EntitySchema` describes. */
export function parentOf(target: object): object | undefined {
  const parent: unknown =
    typeof target === 'function' ? Object.getPrototypeOf(target) : schemaOptions(target)?.target;
  return typeof parent === 'function' && parent !== Function.prototype ? parent : undefined;
}

export function connectionClassOf(target: object | undefined): object | undefined {
  while (target && !declarations.has(target)) target = parentOf(target);
  return target && identityOf(target);
}

export function nameOf(target: object): string {
  return declarations.get(target)?.options?.name ?? sourceNameOf(target);
}

function sourceNameOf(target: object): string {
  const name = typeof target === 'function' ? target.name : schemaOptions(target)?.name;
  return name || 'an unnamed class';
}

export function checkClass(caller: string, target: unknown): asserts target is object {
  if (typeof target === 'function') return;
  if (typeof target === 'object' && target !== null && schemaOptions(target)?.name) return;
  throw new ConfigurationError(
    `${caller} needs a class or an EntitySchema. If it got undefined, look for a circular import.`,
  );
}

export function checkRole(caller: string, option: string, role: unknown): void {
  checkName(caller, option, role);
  if (role === 'auto') {
    throw new ConfigurationError(`${caller}: the role name "auto" is reserved. Choose another.`);
  }
}

function schemaOptions(target: object): { name?: string; target?: unknown } | undefined {
  return (target as { options?: { name?: string; target?: unknown } }).options;
}

function check(options: ConnectsToOptions): void {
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
  else if (!isMap(shards) || (sourceOf(options) && typeof shards.list !== 'function')) {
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
  if (!isMap(roles) || Object.keys(roles).length === 0) {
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
  if (all.length === 0 || !all.every((one) => (typeof one === 'string' && one) || isMap(one))) {
    throw new ConfigurationError(
      `${what} must be a configured name, a URL, settings, or a list of these.`,
    );
  }
}

function isMap(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}
