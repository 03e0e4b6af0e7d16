import {
  InstanceChecker,
  type DataSource,
  type EntityManager,
  type EntityMetadata,
  type EntityTarget,
  type ObjectLiteral,
} from 'typeorm';
import type { RoleManager } from '../../connections/role-manager';
import { chosenShard } from '../../routing/context';
import { contextOf } from '../operation';
import { NoShardSelectedError } from '../../errors';
import type { Entities } from '../entities';
import { Origin } from './origin';
import { keyOf, walk, type Visit } from './shard-guard';

/** With no shard chosen, an entity that shows no shard must not follow its neighbours to theirs. */
export function checkEachIsPlaced(
  entities: Entities,
  manager: EntityManager,
  args: unknown[],
): void {
  const [first, second] = args;
  const list = namesTarget(first) ? second : first;
  if (!Array.isArray(list) || list.length < 2) return;
  const placed = new Set<RoleManager>();
  const unplaced = new Map<RoleManager, EntityMetadata>();
  for (const root of list as unknown[]) {
    const own = new Set<RoleManager>();
    let top: EntityMetadata | undefined;
    visitorOf(
      manager.connection,
      list === first ? [root] : [first, root],
    )((entity, metadata) => {
      top ??= metadata;
      if ((Origin.of(entity) ?? keyOf(entities, metadata, entity)) !== undefined)
        own.add(entities.managerOf(metadata));
    });
    for (const one of own) placed.add(one);
    if (top && entities.keyColumnOf(top) && !own.has(entities.managerOf(top)))
      unplaced.set(entities.managerOf(top), top);
  }
  for (const [owner, metadata] of unplaced) {
    if (!placed.has(owner)) continue;
    if (chosenShard(owner, contextOf(manager.queryRunner)) !== undefined) continue;
    throw new NoShardSelectedError(
      `One ${metadata.name} of several has no ${entities.keyColumnOf(metadata)?.propertyPath}, and the others do not tell its shard. Give every row its key.`,
    );
  }
}

function namesTarget(first: unknown): boolean {
  return typeof first !== 'object' || InstanceChecker.isEntitySchema(first);
}

/** Operations take an entity's class and then values, or entities that show their own class. */
export function visitorOf(
  dataSource: DataSource,
  args: unknown[],
): (visit: Visit, cascading?: boolean) => void {
  const [first] = args;
  const isNamed = namesTarget(first);
  const groups: [target: unknown, value: unknown][] = isNamed
    ? [[first, args.slice(1, 3)]]
    : [first].flat().map((entity: unknown) => [entity?.constructor, entity]);
  return (visit, cascading) => {
    for (const [target, value] of groups) {
      const known = target as EntityTarget<ObjectLiteral>;
      if (!target || !dataSource.hasMetadata(known)) continue;
      const written = cascading && isNamed ? args[1] : value;
      walk(written, dataSource.getMetadata(known), visit, cascading);
    }
  };
}
