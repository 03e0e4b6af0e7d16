import type { DatabaseConfig } from '../../config/database-config';
import type { RoleManager } from '../../connections/role-manager';
import { connectedTo } from '../../context/connected-to';
import { acrossTenants } from '../../context/tenant';
import type { Task } from '../task';

/** A connection class that writes to some database, and the shard under which it does. */
export interface Reach {
  readonly manager: RoleManager;
  readonly shard: string | undefined;
}

/**
 * The handler's classes that write to this database. If it holds several shards of a class, the
 * first is used.
 */
export function reachesOf({ topology, runTime }: Task, config: DatabaseConfig): Reach[] {
  const own = runTime.get(config.name);
  if (own) return own.managers.map((manager) => ({ manager, shard: own.shard ?? config.name }));
  return topology.managers.flatMap((manager) => {
    for (const [shard, roles] of manager.shards) {
      if (roles.get('writing')?.first.config.name !== config.name) continue;
      return [{ manager, shard: manager.sharded ? shard : undefined }];
    }
    return [];
  });
}

/**
 * Runs `fn` inside `connectedTo` blocks that route each of those classes to that database, across
 * all tenants.
 */
export function inBlockOf<T>(
  reaches: readonly Reach[],
  write: boolean,
  fn: (shard: string | undefined) => Promise<T>,
): Promise<T> {
  const shard = reaches.find((reach) => reach.shard !== undefined)?.shard;
  const enter = ([first, ...rest]: readonly Reach[]): Promise<T> => {
    if (!first) return fn(shard);
    // A single class is named in the block so that raw SQL follows it. Another is named only if its
    // shard differs.
    const isNamed = first.shard === undefined ? reaches.length === 1 : first.shard !== shard;
    const own = { for: first.manager.connectionClass, shard: first.shard };
    return isNamed ? connectedTo(own, () => enter(rest)) : enter(rest);
  };
  return connectedTo({ role: 'writing', shard, preventWrites: !write }, () =>
    acrossTenants(() => enter(reaches)),
  );
}
