import { isMap } from 'node:util/types';
import { checkOptions, isMapping } from '../../arguments';
import { canonicalKey, type Key } from '../../context/key';
import { ConfigurationError, quoteName } from '../../errors';
import { noShardFor, shardName, makeStrategy, type Strategy } from './strategy';

/**
 * Names the shard of each key, such as a region's. Other keys go to `default`, if it is given.
 *
 * @example
 * ```ts
 * const shardBy = byList({ de: 'europe', fr: 'europe' }, { default: 'america' });
 * ```
 */
export function byList(
  shardByKey: Readonly<Record<string, string>> | ReadonlyMap<Key, string>,
  options: { readonly default?: string } = {},
): Strategy {
  checkOptions('byList', options, ['default']);
  if (!isMapping(shardByKey)) {
    throw new ConfigurationError("byList takes shards by key, as in { de: 'europe' }.");
  }
  const listed = new Map<string, string>();
  for (const [key, value] of isMap(shardByKey) ? shardByKey : Object.entries(shardByKey)) {
    const [text, shard] = [canonicalKey(key), shardName('byList', value)];
    if ((listed.get(text) ?? shard) !== shard) {
      throw new ConfigurationError(`byList: the key ${quoteName(text)} has two shards. Keep one.`);
    }
    listed.set(text, shard);
  }
  const rest = options.default === undefined ? [] : [shardName('byList', options.default)];
  if (listed.size + rest.length === 0) {
    throw new ConfigurationError('byList needs a key or a default.');
  }
  return makeStrategy([...listed.values(), ...rest], (text) => {
    const shard = listed.get(text) ?? rest[0];
    if (shard !== undefined) return shard;
    // The other keys stay out of the message, since they may be other tenants' names.
    throw noShardFor(text, 'Add it to byList, or give that a default.');
  });
}
