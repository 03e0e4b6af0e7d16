import type { Database } from '../config/database-configurations';
import { OPEN_CLIENT, type Topology } from '../connections/topology';
import { checkCount, checkOptions } from '../arguments';
import { checkDatabases } from '../context/class-options';
import { canonicalKey, type Key } from '../context/key';
import { OPEN_LOOKUPS, type KeyLookup } from '../context/key-lookup';
import { ConfigurationError, quoteName } from '../errors';
import { DatabaseStore } from './store/database-store';
import { DirectoryDatabase } from './store/directory-database';
import { CachingClient } from './client';
import { DEFAULT_KIND } from './names';
import { emptiest } from './placing';
import { checkedRemote, RemoteServer } from './http/remote-server';
import { RemoteStore } from './http/remote-store';
import type { Policy, Store, Watcher } from './store/store';

/** Where the directory is, by `database` or by `url`, and how its entries are cached. */
export interface ByDirectoryOptions {
  /** The database that has the directory's tables. */
  readonly database?: Database | undefined;
  /** In place of `database`: the address of `connects-to serve`. */
  readonly url?: string | undefined;
  /** With `url`: the server's token. */
  readonly token?: string | undefined;
  /** With `url`: seconds to wait for each response. By default 5. */
  readonly timeout?: number | undefined;
  /** Keeps several sets of keys apart in one directory. */
  readonly kind?: string | undefined;
  /** Seconds for which an entry is cached. By default the directory's own, at first 10. */
  readonly ttl?: number | undefined;
  /** The most keys that a process caches. By default 10,000. */
  readonly cacheSize?: number | undefined;
  /** Chooses among the open shards for a new key. By default the emptiest, by weight. */
  readonly policy?: Policy | undefined;
}

const OPTIONS = ['database', 'url', 'token', 'timeout', 'kind', 'ttl', 'cacheSize', 'policy'];
const LONGEST_TTL = 3600;

/**
 * Keeps each key's shard in a directory, which `handler.directory(Class)` changes.
 *
 * @example
 * ```ts
 * const TenantRecord = ConnectsTo({
 *   shards: { one: { writing: 'shard_one' }, two: { writing: 'shard_two' } },
 *   shardBy: byDirectory({ database: 'primary' }),
 * })(class TenantRecord {});
 * ```
 */
export function byDirectory(options: ByDirectoryOptions): (key: Key) => Promise<string> {
  const storeOn = checkedStore(options);
  const open: KeyLookup[] = [];
  const openClient = (topology: Topology): CachingClient => {
    const forget = (): void => {
      if (open.includes(client.homes)) open.splice(open.indexOf(client.homes), 1);
    };
    const client: CachingClient = new CachingClient(
      topology,
      (watcher) => storeOn(topology, watcher),
      options,
      forget,
    );
    open.push(client.homes);
    return client;
  };
  const shardBy = (key: Key): Promise<string> => askEveryHandler(open, key);
  return Object.assign(shardBy, { [OPEN_CLIENT]: openClient, [OPEN_LOOKUPS]: open });
}

/**
 * A direct call names no handler, so it has a result only if all the handlers that can look the key
 * up agree.
 */
async function askEveryHandler(lookups: readonly KeyLookup[], key: Key): Promise<string> {
  const name = canonicalKey(key);
  const asked = lookups.map(async (one) => (await one.lookUp(name, undefined, key)).value.shard);
  const answers = await Promise.allSettled(asked);
  const [shard, another] = new Set(
    answers.flatMap((one) => (one.status === 'fulfilled' ? one.value : [])),
  );
  if (shard !== undefined && another === undefined) return shard;
  if (shard === undefined) await asked.at(-1);
  const cause =
    shard === undefined
      ? 'No open handler has met this directory'
      : `Two handlers place the key ${quoteName(name)} on different shards`;
  throw new ConfigurationError(`${cause}. Ask one, with handler.shardFor(Class, key).`);
}

function checkedStore(
  options: ByDirectoryOptions,
): (topology: Topology, watcher: Watcher) => Store {
  checkOptions('byDirectory', options, OPTIONS);
  const { database, url, kind = DEFAULT_KIND, ttl, policy = emptiest } = options;
  if (typeof kind !== 'string' || !/^[\w.-]{1,63}$/.test(kind))
    throw new ConfigurationError('byDirectory: kind must be 1 to 63 letters, digits, _, . and -.');
  if (ttl !== undefined && !(typeof ttl === 'number' && ttl >= 0 && ttl <= LONGEST_TTL))
    throw new ConfigurationError(`byDirectory: ttl must be seconds, from 0 to ${LONGEST_TTL}.`);
  checkCount('byDirectory', 'cacheSize', options.cacheSize, 1);
  if ((database === undefined) === (url === undefined))
    throw new ConfigurationError('byDirectory takes either database, or url and token.');
  if (url !== undefined) {
    if (options.policy !== undefined) {
      throw new ConfigurationError(
        'byDirectory: with url, the server places keys. Give policy to the app of connects-to serve --app.',
      );
    }
    const remote = checkedRemote(url, options.token, options.timeout);
    return (topology) => new RemoteStore(topology, new RemoteServer(remote, kind));
  }
  if (typeof policy !== 'function')
    throw new ConfigurationError('byDirectory: policy must be a function.');
  checkDatabases('byDirectory: database', Array.isArray(database) ? undefined : database);
  return (topology, watcher) =>
    new DatabaseStore(
      new DirectoryDatabase(topology, database as Database, kind, watcher),
      kind,
      policy,
      ttl,
    );
}
