import { ConfigurationError } from '../errors';

/** Works on a method or a class, with `experimentalDecorators` or without. */
export interface MethodOrClassDecorator {
  (target: object, key: string | symbol, descriptor: PropertyDescriptor): void;
  <T extends object>(target: T, context?: ClassDecoratorContext | ClassMethodDecoratorContext): T;
}

export type Method = (this: unknown, ...args: unknown[]) => unknown;

/** Runs `call`, which is the method with its receiver and arguments. */
export type Around = (call: () => unknown, method: Method) => unknown;

interface MetadataApi {
  getOwnMetadataKeys?(target: object): unknown[];
  getOwnMetadata(key: unknown, target: object): unknown;
  defineMetadata(key: unknown, value: unknown, target: object): void;
}

/** A decorator that runs a method, or each method of a class, through `around`. */
export function decoratorOf(name: string, around: Around): MethodOrClassDecorator {
  return ((target: object, key?: unknown, descriptor?: PropertyDescriptor): unknown => {
    const kind = typeof key === 'object' ? (key as DecoratorContext).kind : undefined;
    if (kind === 'method') return wrap(target as Method, around);
    if (kind === 'class' || key === undefined) {
      wrapMethods((target as { prototype: object }).prototype, around);
      return target;
    }
    if (typeof descriptor?.value !== 'function') {
      throw new ConfigurationError(`@${name} goes on a method or a class, not on a property.`);
    }
    descriptor.value = wrap(descriptor.value as Method, around);
    return descriptor;
  }) as MethodOrClassDecorator;
}

function wrapMethods(prototype: object, around: Around): void {
  const seen = new Set<PropertyKey>(['constructor']);
  // The last prototype is Object's, whichever realm it is from.
  for (let at = prototype; Object.getPrototypeOf(at); at = Object.getPrototypeOf(at) as object) {
    for (const key of Reflect.ownKeys(at)) {
      const descriptor = Object.getOwnPropertyDescriptor(at, key);
      if (!seen.has(key) && typeof descriptor?.value === 'function') {
        const value = wrap(descriptor.value as Method, around);
        Object.defineProperty(prototype, key, { ...descriptor, value });
      }
      seen.add(key);
    }
  }
}

// Frameworks keep routes and guards as metadata on the function itself, so the wrapper takes it over.
function wrap(method: Method, around: Around): Method {
  const wrapper: Method = function (...args) {
    return around(() => method.apply(this, args), method);
  };
  for (const key of ['name', 'length'] as const) {
    Object.defineProperty(wrapper, key, { value: method[key] });
  }
  Object.defineProperty(wrapper, Symbol.toStringTag, { value: tagOf(method) });
  const metadata = Reflect as unknown as MetadataApi;
  for (const key of metadata.getOwnMetadataKeys?.(method) ?? []) {
    metadata.defineMetadata(key, metadata.getOwnMetadata(key, method), wrapper);
  }
  return Object.assign(wrapper, method);
}

/** Whether a caller expects every failure of the method as a rejection. */
export function isAsync(method: Method): boolean {
  return tagOf(method) === 'AsyncFunction';
}

function tagOf(method: Method): unknown {
  return (method as { [Symbol.toStringTag]?: unknown })[Symbol.toStringTag];
}
