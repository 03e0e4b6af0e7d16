import type { Shard } from '../connections/replica-set';
import type { RoleManager } from '../connections/role-manager';
import type { PinnedDatabases } from '../routing/context';

/**
 * What a transaction found when it first looked. It finishes on those databases, even if their
 * connections are replaced or removed meanwhile.
 */
export class PinnedTopology implements PinnedDatabases {
  readonly #managers = new Map<object, RoleManager>();
  readonly #shards = new Map<RoleManager, Map<string, Shard>>();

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
}

function remember<Key, Value>(known: Map<Key, Value>, key: Key, find: () => Value): Value {
  let value = known.get(key);
  if (value === undefined) known.set(key, (value = find()));
  return value;
}
