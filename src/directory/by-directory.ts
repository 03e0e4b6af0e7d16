import type { Database } from '../config/database-configurations';
import { linkers, type Topology } from '../connections/topology';
import { checkCount, checkOptions } from '../arguments';
import { checkDatabases } from '../context/connection-class';
import { canonicalKey, type Key } from '../context/key';
import { locators, type Locator } from '../context/locks';
import { resolving } from '../context/unresolved';
import { ConfigurationError } from '../errors';
import { DatabaseStore } from './store/database-store';
import { DirectoryDatabase } from './store/directory-database';
import { Link } from './client';
import { DEFAULT_KIND } from './names';
import { emptiest } from './placing';
import { checkedRemote, RemoteServer } from './http/remote-server';
import { RemoteStore } from './http/remote-store';
import type { Policy, Store, Watcher } from './store/store';

/** Where the directory is, by `database` or by `url`, and how its answers are kept. */
export interface ByDirectoryOptions {
  /** The database that has the directory's tables. */
  readonly database?: Database | undefined;
  /** In place of `database`: the address of `connects-to serve`. */
  readonly url?: string | undefined;
  /** With `url`: the server's token. */
  readonly token?: string | undefined;
  /** With `url`: seconds to wait for each answer. By default 5. */
  readonly timeout?: number | undefined;
  /** Keeps several sets of keys apart in one directory. */
  readonly kind?: string | undefined;
  /** Seconds for which an entry is trusted. By default the directory's own, at first 10. */
  readonly ttl?: number | undefined;
  /** The most keys that a process keeps. By default 10,000. */
  readonly cacheSize?: number | undefined;
  /** Chooses among the open shards for a new key. By default the emptiest, by weight. */
  readonly policy?: Policy | undefined;
}

const OPTIONS = ['database', 'url', 'token', 'timeout', 'kind', 'ttl', 'cacheSize', 'policy'];
const LONGEST_TTL = 3600;

/** Keeps each key's shard in a directory, which `handler.directory(Class)` changes. */
export function byDirectory(options: ByDirectoryOptions): (key: Key) => Promise<string> {
  const storeOn = checkedStore(options);
  const open: Locator[] = [];
  const strategy = async (key: Key): Promise<string> => {
    const locator = open.at(-1);
    if (locator) return await resolving(() => locator.shardOf(canonicalKey(key), true));
    throw new ConfigurationError(
      'No open handler has met this directory. Ask one, with handler.shardFor(Class, key).',
    );
  };
  locators.set(strategy, open);
  linkers.set(strategy, (topology) => {
    const forget = (): void => {
      if (open.includes(link)) open.splice(open.indexOf(link), 1);
    };
    const link: Link = new Link(topology, (watcher) => storeOn(topology, watcher), options, forget);
    open.push(link);
    return link;
  });
  return strategy;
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
