import type { Shard } from '../connections/replica-set';
import type { RoleManager } from '../connections/role-manager';
import type { Route } from '../routing/route';

/**
 * What a transaction found when it first looked. It finishes on those databases, even if their
 * connections are replaced or removed meanwhile.
 */
export class Pins {
  readonly #managers = new Map<object, RoleManager>();
  readonly #shards = new Map<RoleManager, Map<string, Shard>>();
  /** For each directory, the shard on which it has used each key. */
  #keys: Map<object | undefined, Map<string, string>> | undefined;

  manager(connectionClass: object, find: () => RoleManager): RoleManager {
    return remember(this.#managers, connectionClass, find);
  }

  shard(manager: RoleManager, name: string, find: () => Shard): Shard {
    return remember(
      remember(this.#shards, manager, () => new Map<string, Shard>()),
      name,
      find,
    );
  }

  keepKeys({ manager, keys = [], shard }: Route): void {
    const shards = remember(
      (this.#keys ??= new Map()),
      manager.locator,
      () => new Map<string, string>(),
    );
    for (const key of keys) shards.set(key, shard);
  }

  hasKeys({ manager, keys = [] }: Route): boolean {
    return keys.some((key) => this.#keys?.get(manager.locator)?.has(key));
  }

  hasElsewhere({ manager, keys = [], shard }: Route): boolean {
    return keys.some((key) => (this.#keys?.get(manager.locator)?.get(key) ?? shard) !== shard);
  }
}

function remember<Key, Value>(known: Map<Key, Value>, key: Key, find: () => Value): Value {
  let value = known.get(key);
  if (value === undefined) known.set(key, (value = find()));
  return value;
}
