import { resolving } from '../context/unresolved';
import { isUnknownShard, quoteName, TenantMovedError } from '../errors';
import type { HiddenRows } from '../postgres/hide-rows';
import { NOTICE_MS, type Move } from './moves';
import type { DirectoryLink, RoleManager } from './role-manager';

/**
 * For one query across shards: which copy of each moving tenant counts. That stays the same for the
 * whole call, so that no row is met twice or missed, whenever the switch comes.
 */
export class Copies {
  readonly link: DirectoryLink;
  readonly #manager: RoleManager;
  readonly #began = performance.now();
  #askedAt = 0;
  /** Each move as it was first seen. */
  readonly #moves = new Map<string, Move>();
  readonly #homes = new Map<string, string>();
  /** By the location of a shard's writer, which shards may share. */
  readonly #strays = new Map<string, Move[]>();
  readonly #arrivals = new Set<string>();
  readonly #locations = new Map<string, string | undefined>();

  static async of(manager: RoleManager, link: DirectoryLink): Promise<Copies> {
    const copies = new Copies(manager, link);
    await copies.#learn(({ home }) => home);
    return copies;
  }

  private constructor(manager: RoleManager, link: DirectoryLink) {
    this.#manager = manager;
    this.link = link;
  }

  hiddenAt(location: string): readonly HiddenRows[] | undefined {
    return this.#strays.get(location);
  }

  needsWriter(shard: string): boolean {
    return this.#arrivals.has(shard);
  }

  /** A cache that is behind may have chosen these shards, so the homes of their strays join them. */
  widen(shards: readonly string[]): string[] {
    const homes = [...this.#moves.values()]
      .filter(({ source, target }) => shards.includes(source) || shards.includes(target))
      .map(({ key }) => this.#homes.get(key) as string);
    return [...new Set([...shards, ...homes])];
  }

  /** After a round: whether it may have met the rows of a move that was unknown, and must be repeated. */
  async wereOutdated(): Promise<boolean> {
    if (performance.now() - this.#askedAt < NOTICE_MS) return false;
    return await this.#learn(({ source }) => source);
  }

  async #learn(homeOf: (move: Move) => string): Promise<boolean> {
    const now = performance.now();
    const moves = await this.link.moves((now - this.#began + NOTICE_MS) / 1000);
    const [isFirst, known] = [this.#askedAt === 0, this.#moves.size];
    this.#askedAt = now;
    for (const move of moves) {
      const before = this.#moves.get(move.id);
      if (!this.#homes.has(move.key)) this.#homes.set(move.key, homeOf(move));
      const home = this.#homes.get(move.key) as string;
      if (!isFirst && move.isCleaned && !before?.isCleaned && move.source === home)
        throw gone(move);
      if (before) continue;
      this.#moves.set(move.id, move);
      if (move.isArriving && move.home === home) this.#arrivals.add(home);
      for (const shard of [move.source, move.target]) {
        const location = await this.#locationOf(shard);
        if (location === undefined || location === (await this.#locationOf(home))) continue;
        this.#strays.set(location, [...(this.#strays.get(location) ?? []), move]);
      }
    }
    return this.#moves.size > known;
  }

  // A shard that has been removed is not asked either.
  async #locationOf(shard: string): Promise<string | undefined> {
    if (!this.#locations.has(shard)) {
      const roles = await resolving(() => this.#manager.shard(shard)).catch((error: unknown) => {
        if (!isUnknownShard(error)) throw error;
      });
      this.#locations.set(shard, roles?.get('writing')?.location);
    }
    return this.#locations.get(shard);
  }
}

function gone({ key }: Move): TenantMovedError {
  return new TenantMovedError(
    `The key ${quoteName(key)} moved, and its old rows were cleaned up, while a query across shards ran. Run the query again.`,
  );
}
