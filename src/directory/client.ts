import type { Directory } from '../connections/directory';
import type { Move, Standing } from '../connections/moves';
import type { ReplicaSet } from '../connections/replica-set';
import type { Site } from '../connections/on-demand-shards';
import type { DirectoryLink, RoleManager } from '../connections/role-manager';
import type { Topology } from '../connections/topology';
import { Answers, type Answer, type Ask } from '../lookup-cache';
import { withSession } from '../sessions/carry';
import { currentFrame } from '../context/frame';
import type { Session } from '../sessions/session';
import { resolving } from '../context/unresolved';
import { ConnectionNotDefinedError, quoteName } from '../errors';
import { noShardFor } from '../sharding/strategies/strategy';
import { batched } from '../connections/batch';
import { ClassDirectory } from './class-directory';
import { FenceReader } from './moves/fence-reader';
import { DEFAULT_KIND, isStorable } from './names';
import { DEFAULT_TTL, type Entry, type Store, type Watcher } from './store/store';
import { rolesOf, type ShardSite } from './template';

export interface CacheOptions {
  readonly kind?: string | undefined;
  readonly ttl?: number | undefined;
  readonly cacheSize?: number | undefined;
}

const BATCH = 500;

/** One handler's cache of a directory. */
export class Link implements DirectoryLink {
  readonly store: Store;
  readonly topology: Topology;
  readonly #keys: Answers<Entry>;
  readonly #sites: Answers<Site>;
  readonly #askKey: Ask<Entry>;
  readonly #askSite: Ask<Site>;
  readonly #directories = new Map<RoleManager, Directory>();
  readonly #previews = new Map<Session | undefined, { key: string; shard: string; site: Site }>();
  readonly #fences: FenceReader;
  readonly #onClose: () => void;

  constructor(
    topology: Topology,
    open: (watcher: Watcher) => Store,
    { kind = DEFAULT_KIND, ttl, cacheSize }: CacheOptions,
    onClose: () => void,
  ) {
    this.topology = topology;
    this.store = open((change) => this.changed(change));
    this.#onClose = onClose;
    this.#fences = new FenceReader(topology.pools, kind);
    this.#keys = new Answers({ size: cacheSize, resilient: true });
    this.#sites = new Answers({ size: cacheSize, resilient: true });
    // A batch that the cache could not hold would push out its own answers.
    const most = Math.min(BATCH, cacheSize ?? BATCH);

    this.#askKey = batched(most, async (keys: string[]): Promise<(Answer<Entry> | Error)[]> => {
      const found = await this.store.lookUp(keys);
      const trustMs = Math.min(found.ttl, ttl ?? Infinity) * 1000;
      return keys.map((key) => {
        const value = found.entries.get(key);
        return value ? { value, trustMs } : unknownKey(key);
      });
    });
    this.#askSite = batched(most, async (names: string[]): Promise<(Answer<Site> | Error)[]> => {
      const found = new Map((await this.store.shards(names)).map((one) => [one.name, one]));
      return names.map((name) => {
        const shard = found.get(name);
        const trustMs = (ttl ?? DEFAULT_TTL) * 1000;
        return shard?.template ? { value: siteOf(shard), trustMs } : unknownShard(name);
      });
    });
  }

  shardOf(key: string, fresh: boolean): string {
    const preview = this.#preview;
    if (preview?.key === key) return preview.shard;
    if (!this.#keys.knows(key) && !isStorable(key)) throw unknownKey(key);
    return this.#keys.get(key, fresh, this.#askKey).shard;
  }

  isMoving(key: string): boolean {
    return this.#keys.latest(key)?.moving !== undefined;
  }

  // A mover marks the key as leaving, and switches only when every earlier answer has run out.
  isSure(key: string, shard: string): boolean {
    const entry = this.#keys.trusted(key);
    return entry ? entry.shard === shard && entry.moving !== 'leaving' : this.#preview?.key === key;
  }

  // The fence closes before the directory switches. While it is open, the directory need not be up.
  async standing(key: string, shard: string, writer: ReplicaSet): Promise<Standing> {
    if (!(await this.#fences.isClosed(writer.first.config, { key, shard }))) return 'home';
    const { value } = await this.#askKey(key);
    if (value.shard === shard) return value.moving === 'leaving' ? 'fenced' : 'home';
    if (this.#keys.latest(key)?.shard !== value.shard) this.#keys.revoke(key);
    await resolving(() => this.shardOf(key, true));
    return 'gone';
  }

  moves(seconds: number): Promise<Move[]> {
    return this.store.moves(seconds);
  }

  siteOf(name: string): Site {
    const preview = this.#preview;
    if (preview?.shard === name) return preview.site;
    if (!this.#sites.knows(name) && !isStorable(name)) throw unknownShard(name);
    return this.#sites.get(name, true, this.#askSite);
  }

  async shardNames(): Promise<string[]> {
    return (await this.store.shards()).filter(({ template }) => template).map(({ name }) => name);
  }

  directoryFor(manager: RoleManager): Directory {
    let directory = this.#directories.get(manager);
    if (!directory) this.#directories.set(manager, (directory = new ClassDirectory(this, manager)));
    return directory;
  }

  /** This process's own changes are told at once, and not only by the server. */
  changed(change: Parameters<Watcher>[0]): void {
    if (change && 'key' in change) this.#keys.revoke(change.key);
    else if (change) this.#sites.revoke(change.shard);
    else for (const cache of [this.#keys, this.#sites]) cache.expire();
  }

  /** Lets `work`, and nothing else, reach a tenant that is not yet ready. */
  previewing<T>(key: string, shard: ShardSite, work: () => Promise<T>): Promise<T> {
    return withSession(async () => {
      const session = currentFrame()?.session;
      this.#previews.set(session, { key, shard: shard.name, site: siteOf(shard) });
      return await work().finally(() => this.#previews.delete(session));
    });
  }

  async rest(): Promise<void> {
    await this.store.close();
    this.changed(undefined);
  }

  async close(): Promise<void> {
    this.#onClose();
    await this.store.close();
  }

  get #preview(): { key: string; shard: string; site: Site } | undefined {
    return this.#previews.size > 0 ? this.#previews.get(currentFrame()?.session) : undefined;
  }
}

function siteOf({ template = {}, database, schema }: ShardSite): Site {
  return { roles: rolesOf(template), database, schema };
}

function unknownKey(key: string): Error {
  return noShardFor(key, 'A look-up never places one: use directory.place, or createTenant.');
}

function unknownShard(name: string): Error {
  return new ConnectionNotDefinedError(
    `There is no shard ${quoteName(name)}: the class does not declare it, and the directory has no site for it.`,
    { isUnknownShard: true },
  );
}
