import { ConfigurationError } from '../errors';

const MAX_DEPTH = 32;

/**
 * Stands where a file's value could not be worked out. It raises only when something reads it, so
 * that one environment may need a variable, or Ruby, that another does without.
 */
export class Unresolved {
  constructor(readonly reason: string) {}
}

export function resolved(value: unknown, path: string): unknown {
  if (value instanceof Unresolved) throw new ConfigurationError(value.reason, { path });
  return value;
}

/** Files give `Map`s, which keep numeric names in order, and code gives plain objects. */
export function asMap(value: unknown): ReadonlyMap<string, unknown> | undefined {
  if (value instanceof Map) return value as ReadonlyMap<string, unknown>;
  if (typeof value !== 'object' || value === null) return undefined;
  if (Array.isArray(value) || value instanceof Unresolved) return undefined;
  return new Map(Object.entries(value));
}

/** A tag that prints an unset variable leaves an empty value, and Rails reads that as no value. */
export function isUnset(value: unknown): value is undefined | null | '' {
  return value === undefined || value === null || value === '';
}

export function frozenCopy(value: unknown, path: string, depth = 0): unknown {
  if (depth > MAX_DEPTH) {
    throw new ConfigurationError('is nested too deeply, or contains itself.', { path });
  }
  const copy = (item: unknown): unknown => frozenCopy(item, path, depth + 1);
  if (Array.isArray(value)) return Object.freeze(value.map(copy));
  const map = asMap(resolved(value, path));
  if (!map || Object.prototype.toString.call(value) === '[object Date]') return value;
  return Object.freeze(Object.fromEntries([...map].map(([key, item]) => [key, copy(item)])));
}
