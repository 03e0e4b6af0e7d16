import { createHmac, randomBytes } from 'node:crypto';
import { isMapping } from '../arguments';

// Keyed, so that an identity which reaches a log cannot be used to test guesses at the password.
const key = randomBytes(32);
const functionIds = new WeakMap<object, number>();
let lastFunctionId = 0;

/** A digest that is equal for equal values in any key order. Functions compare by reference. */
export function identityOf(value: unknown): string {
  return createHmac('sha256', key).update(JSON.stringify(value, canonical)).digest('base64url');
}

function canonical(_key: string, value: unknown): unknown {
  if (typeof value === 'bigint') return { bigint: String(value) };
  if (typeof value === 'function') {
    if (!functionIds.has(value)) functionIds.set(value, ++lastFunctionId);
    return { function: functionIds.get(value) };
  }
  if (!isMapping(value)) return value;
  return Object.fromEntries(Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1)));
}
