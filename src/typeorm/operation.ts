import type { EntityMetadata, QueryRunner } from 'typeorm';
import type { Key } from '../context/key';
import type { RoleManager } from '../connections/role-manager';
import { currentFrame } from '../context/frame';
import type { RouteContext } from '../routing/context';
import { resolveAll, type ResolvingFrame } from '../routing/resolve';
import type { Entities } from './entities';
import { RoutedQueryRunner } from './query-runner';

/** What one operation is about. */
export interface Subjects {
  readonly metadatas: readonly EntityMetadata[];
  /** Keys that its entities hold, or were loaded under. */
  readonly keys?: ReadonlyMap<RoleManager, readonly Key[]>;
  readonly runner: QueryRunner | undefined;
}

/** What bears on the route of a statement that is sent now, through this runner or a new one. */
export function contextOf(runner: QueryRunner | undefined): RouteContext {
  const isLive = runner instanceof RoutedQueryRunner && !runner.isReleased;
  return isLive ? runner.client.context : { frame: currentFrame() };
}

/** Whether an operation may depend on a look-up even if it names no key itself. Most do not, and save its promises. */
export function needsLookUps({ router }: Entities, runner: QueryRunner | undefined): boolean {
  if (router.topology.hasOnDemandShards || currentFrame()?.choices.isKeyed) return true;
  return runner !== undefined && contextOf(runner).origin?.isKeyed === true;
}

/** Looks up, once, every shard that TypeORM's synchronous hooks will ask for during an operation. */
export function resolveSubjects(
  frame: ResolvingFrame,
  entities: Entities,
  { metadatas, keys, runner }: Subjects,
): Promise<unknown> | undefined {
  const managers = metadatas.map((metadata) => entities.managerOf(metadata));
  const others = [contextOf(runner).origin];
  return resolveAll(frame, managers, (manager) => ({ others, keys: keys?.get(manager) }));
}

/** The entities that a find reaches from `root`: eagerly, or through trees of options such as `where` and `order`. */
export function reachedFrom(root: EntityMetadata, trees: readonly unknown[]): EntityMetadata[] {
  if (root.relations.length === 0) return [];
  const found = root.eagerRelations.map(({ inverseEntityMetadata }) => inverseEntityMetadata);
  const seen = new Set<object>();
  const visit = (metadata: EntityMetadata, tree: unknown, prefix: string): void => {
    if (typeof tree !== 'object' || tree === null || seen.has(tree)) return;
    seen.add(tree);
    if (Array.isArray(tree)) return tree.forEach((one) => visit(metadata, one, prefix));
    for (const name of Object.keys(tree)) {
      const relation = metadata.findRelationWithPropertyPath(prefix + name);
      if (relation) found.push(relation.inverseEntityMetadata);
      // Reading a lazy relation would load it.
      if (relation && !relation.isLazy)
        visit(relation.inverseEntityMetadata, Reflect.get(tree, name), '');
      else if (metadata.hasEmbeddedWithPropertyPath(prefix + name))
        visit(metadata, Reflect.get(tree, name), `${prefix}${name}.`);
    }
  };
  for (const tree of trees) visit(root, tree, '');
  return found;
}
