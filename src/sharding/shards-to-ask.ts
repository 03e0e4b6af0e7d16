import { FanOut, type FanOutOptions } from '../connections/fan-out';
import type { RoleManager } from '../connections/role-manager';
import { ConnectionNotDefinedError } from '../errors';
import { isKey, shardsOfKeys } from '../routing/keys';

/** A fan-out that asks each database once, of those that the filter's keys allow. */
export async function fanOutOver(
  manager: RoleManager,
  options: FanOutOptions,
  shardsInFilter: () => Promise<readonly string[] | undefined>,
): Promise<FanOut> {
  const sharers = new Map<string, string[]>();
  const { onPartial } = options;
  const fan = new FanOut(manager, {
    ...options,
    ...(onPartial && {
      onPartial: (missing) =>
        onPartial(
          missing.flatMap(({ shard: asked, error }) =>
            (sharers.get(asked) ?? [asked]).map((shard) => ({ shard, error })),
          ),
        ),
    }),
  });
  fan.narrow(await shardsInFilter().catch(allowHomelessKey));

  // Shards in one database share its tables, so asking each would count every row again.
  const firstAt = new Map<string, string>();
  for (const shard of fan.shards) {
    const location = locationOf(manager, shard) ?? shard;
    const first = firstAt.get(location) ?? shard;
    firstAt.set(location, first);
    sharers.set(first, [...(sharers.get(first) ?? []), shard]);
  }
  return fan.narrow([...sharers.keys()]);
}

export function sharesDatabases(manager: RoleManager): boolean {
  const { shardNames } = manager;
  return new Set(shardNames.map((shard) => locationOf(manager, shard))).size < shardNames.length;
}

/** The shard that a row belongs to, of those that share a database with the one that was asked. */
export async function homeOf(manager: RoleManager, key: unknown, asked: string): Promise<string> {
  const found = isKey(key) ? await shardsOfKeys(manager, [key]).catch(allowHomelessKey) : [];
  return found?.find((shard) => locationOf(manager, shard) === locationOf(manager, asked)) ?? asked;
}

/** One database finds no row for a key that no shard holds, and neither does asking them all. */
function allowHomelessKey(error: unknown): undefined {
  if (error instanceof ConnectionNotDefinedError && error.isUnknownShard) return undefined;
  throw error;
}

function locationOf(manager: RoleManager, shard: string): string | undefined {
  const roles = manager.shards.get(shard);
  return (roles?.get('writing') ?? [...(roles?.values() ?? [])][0])?.first.location;
}
