import type { DatabaseConfig } from '../config/database-config';
import { ConnectionHandler } from '../connections/connection-handler';
import type { RoleManager } from '../connections/role-manager';
import { connectedTo } from '../context/connected-to';
import type { Task } from './task';

/** A connection class that writes to some database, and the shard under which it does. */
export interface Reach {
  readonly manager: RoleManager;
  readonly shard: string | undefined;
}

/** The handler's classes that write to this database. Where it holds several shards, the first. */
export function reachesOf({ name, handler, options }: Task, config: DatabaseConfig): Reach[] {
  if (!handler) return [];
  const topology = ConnectionHandler.topologyOf(name, handler);
  // A handler knows a class only once it has met it.
  for (const entity of options.entities ?? []) {
    if (Object(entity) === entity) topology.managerOf(entity as object);
  }
  return topology.managers.flatMap((manager) => {
    for (const [shard, roles] of manager.shards) {
      if (roles.get('writing')?.first.config.name !== config.name) continue;
      return [{ manager, shard: manager.sharded ? shard : undefined }];
    }
    return [];
  });
}

/** Runs `fn` in the blocks under which each of those classes goes to that database. */
export function inBlockOf<T>(
  reaches: readonly Reach[],
  write: boolean,
  fn: (shard: string | undefined) => Promise<T>,
): Promise<T> {
  const shard = reaches.find((reach) => reach.shard !== undefined)?.shard;
  const enter = ([first, ...rest]: readonly Reach[]): Promise<T> => {
    if (!first) return fn(shard);
    // A lone class is named so that raw SQL follows it, and any other only to differ in its shard.
    const isNamed = first.shard === undefined ? reaches.length === 1 : first.shard !== shard;
    const own = { for: first.manager.connectionClass, shard: first.shard };
    return isNamed ? connectedTo(own, () => enter(rest)) : enter(rest);
  };
  return connectedTo({ role: 'writing', shard, preventWrites: !write }, () => enter(reaches));
}
