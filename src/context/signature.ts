import { isMapping } from '../arguments';

/**
 * Equal for the options of one class, however often its module is evaluated. A bundler rewrites
 * functions and an instance may hold anything, so only their presence counts, and a strategy's shards.
 */
export function signatureOf(options: object): string {
  return JSON.stringify(options, (_key, value: unknown) => {
    if (typeof value === 'function') return { shards: 'shards' in value && value.shards };
    if (typeof value === 'bigint') return String(value);
    if (!isMapping(value)) return value;
    const isPlain = Object.getPrototypeOf(Object.getPrototypeOf(value) ?? value) === null;
    const isShardSource = 'find' in value && typeof value.find === 'function';
    return isPlain && !isShardSource ? value : 'object';
  });
}
