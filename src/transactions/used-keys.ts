import type { Route } from '../routing/route';

/** For each directory, the shard on which a transaction has used each key. */
export class UsedKeys {
  readonly #shards = new Map<object | undefined, Map<string, string>>();

  add({ manager, keys = [], shard }: Route): void {
    const shards = this.#shards.get(manager.directory) ?? new Map<string, string>();
    this.#shards.set(manager.directory, shards);
    for (const key of keys) shards.set(key, shard);
  }

  hasAny({ manager, keys = [] }: Route): boolean {
    return keys.some((key) => this.#shards.get(manager.directory)?.has(key));
  }

  hasElsewhere({ manager, keys = [], shard }: Route): boolean {
    return keys.some((key) => (this.#shards.get(manager.directory)?.get(key) ?? shard) !== shard);
  }
}
