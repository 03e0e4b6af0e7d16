import { isMapping } from '../arguments';
import { ConfigurationError, quoteName } from '../errors';
import { checkClassOptions, declaredShards, type ConnectsToOptions } from './class-options';
import { signatureOf } from './signature';

/** A class or an `EntitySchema` that carries `@ConnectsTo`, or inherits it. */
export type ConnectionClass = object;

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
  checkClassOptions(options);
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
  return isMapping(target) && target.kind === 'class' && Array.isArray(target.elements);
}

/** The classes that have `isolateRows`, whether or not a handler has met them. */
export function isolatingClasses(): readonly object[] {
  return isolating;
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

function schemaOptions(target: object): { name?: string; target?: unknown } | undefined {
  return (target as { options?: { name?: string; target?: unknown } }).options;
}
