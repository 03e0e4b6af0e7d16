import { LookupCache, type Fetch } from '../lookup-cache';
import type { Lookup } from '../context/placements';
import { checkRoles, type Roles, type ShardSource } from '../context/class-options';
import { runInFrame } from '../context/frame';
import { ConfigurationError, ConnectionNotDefinedError, quoteName } from '../errors';
import type { PoolRegistry } from '../pool/registry';
import type { Pool } from '../pool/pool';
import type { Shard } from './replica-set';

/** Where a shard is: its roles' entries, perhaps with another database or a schema of its own. */
export interface Site {
  readonly roles: Roles;
  readonly database?: string | undefined;
  readonly schema?: string | undefined;
}

/** Knows the shards that a class does not declare. */
export interface Supply {
  readonly sites: Lookup<Site>;
  shardNames(): Promise<string[]>;
}

const SWEEP_MS = 1000;
const SOURCE_TRUSTED_MS = 10_000;

/** One class's shards that have pools only while they are in use. */
export class OnDemandShards {
  readonly supply: Supply;
  readonly #registry: PoolRegistry;
  readonly #build: (name: string, site: Site) => Shard;
  readonly #built = new Map<string, { site: Site; shard: Shard; used: boolean }>();
  #sweeper: NodeJS.Timeout | undefined;

  constructor(supply: Supply, registry: PoolRegistry, build: (name: string, site: Site) => Shard) {
    this.supply = supply;
    this.#registry = registry;
    this.#build = build;
  }

  shard(name: string, site: Site): Shard {
    const known = this.#built.get(name);
    // JSON leaves out a password's function, which a source may recreate for each answer.
    if (known && (known.site === site || JSON.stringify(known.site) === JSON.stringify(site))) {
      known.site = site;
      known.used = true;
      return known.shard;
    }
    const shard = this.#build(name, site);
    if (known) void this.#registry.release(poolsOf(known.shard));
    this.#built.set(name, { site, shard, used: true });
    this.#sweeper ??= runInFrame(undefined, () =>
      setInterval(() => this.#sweep(), SWEEP_MS).unref(),
    );
    return shard;
  }

  /** Forgets them all, and gives the pools that they had. */
  clear(): Pool[] {
    const pools = [...this.#built.values()].flatMap(({ shard }) => poolsOf(shard));
    this.#built.clear();
    clearInterval(this.#sweeper);
    this.#sweeper = undefined;
    return pools;
  }

  #sweep(): void {
    for (const [name, built] of this.#built) {
      const pools = poolsOf(built.shard);
      if (!built.used && !this.#registry.wouldDisconnect(pools)) {
        this.#built.delete(name);
        void this.#registry.release(pools);
      }
      built.used = false;
    }
    if (this.#built.size === 0) this.clear();
  }
}

/** `owner` names the class, for errors. */
export function supplyOf(source: ShardSource, owner: string): Supply {
  const cache = new LookupCache<Site>({ resilient: true });
  // The cached result serves every caller, so it must not depend on the first one's blocks.
  const fetch: Fetch<Site> = async (name) => {
    const roles = await runInFrame(undefined, () => source.find(name));
    if (roles === undefined || roles === null) {
      throw new ConnectionNotDefinedError(
        `${owner} has no shard ${quoteName(name)}: its ShardSource found none.`,
        { isUnknownShard: true },
      );
    }
    checkRoles(`The ShardSource of ${owner}: shard ${quoteName(name)}`, roles);
    return { value: { roles }, trustMs: SOURCE_TRUSTED_MS };
  };
  return {
    sites: {
      lookUp: (name, held) => cache.lookUp(name, fetch, held),
      peek: (name) => cache.peek(name),
    },
    async shardNames(): Promise<string[]> {
      const names: unknown = await runInFrame(undefined, () => source.list());
      if (Array.isArray(names) && names.every((name) => typeof name === 'string')) return names;
      throw new ConfigurationError(`The ShardSource of ${owner} must list its shards' names.`);
    },
  };
}

function poolsOf(shard: Shard): Pool[] {
  return [...shard.values()].flatMap(({ pools }) => pools);
}
