import type { DatabaseConfig } from '../config/database-config';
import { placeOf } from '../pool/budget';
import type { Group } from './groups';
import { configuredHome, searchedSchemas } from './home-schema';
import { appSchemaOf } from './record-tables';
import type { Task } from './task';

/** The schemas that a group's dump covers: each member's own, all, or those named. */
export type Scope = 'own' | 'all' | readonly string[];

export function scopeOf(task: Task, { members }: Group): Scope {
  const homesByPlace = new Map<string, Set<string>>();
  for (const config of task.all) {
    const homes = homesByPlace.get(placeOf(config)) ?? new Set<string>();
    homesByPlace.set(placeOf(config), homes.add(configuredHome(config)));
  }
  const shares = members.some((config) => (homesByPlace.get(placeOf(config))?.size ?? 0) > 1);
  if (shares || new Set(members.map(configuredHome)).size > 1) return 'own';

  const named = [...new Set(members.flatMap(searchedSchemas))];
  // Prisma's usual `?schema=public` does not mean that its models are in no other.
  if (named.every((name) => name === 'public') || named.includes('$user')) return 'all';
  return [...new Set([...named, ...members.flatMap((config) => appSchemaOf(task, config) ?? [])])];
}

/** The other entries that keep their tables in one of these schemas of the same database. */
export function neighboursIn(
  task: Task,
  config: DatabaseConfig,
  schemas: readonly string[],
): DatabaseConfig[] {
  return task.all.filter(
    (other) =>
      other !== config &&
      placeOf(other) === placeOf(config) &&
      schemas.includes(configuredHome(other)),
  );
}
