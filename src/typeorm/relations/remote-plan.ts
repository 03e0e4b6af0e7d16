import type { EntityMetadata, ObjectLiteral, SelectQueryBuilder } from 'typeorm';
import type { ColumnMetadata } from 'typeorm/metadata/ColumnMetadata';
import type { RelationMetadata } from 'typeorm/metadata/RelationMetadata';
import type { RoleManager } from '../../connections/role-manager';
import { currentFrame } from '../../context/frame';
import { ConnectsToError } from '../../errors';
import { isSameDatabase } from '../../routing/route';
import { Entities } from '../entities';

export type Builder = SelectQueryBuilder<ObjectLiteral>;

/** Nested find options: `relations`, `select` or `order`. */
export type Tree = Readonly<Record<string, unknown>>;

/** A relation into another database, which a builder leaves out of its SQL. */
export interface RemoteLoad {
  /** Of the entities that hold the relation. */
  readonly alias: string;
  readonly relation: RelationMetadata;
  /** Missing while only `order` has named it. */
  cause?: 'relations' | 'eager';
  relations?: Tree | undefined;
  select?: Tree | undefined;
  order?: Tree | undefined;
  /** Whether its order came before any of the builder's own. */
  isFirstOrder?: boolean;
}

/** What makes a find the second half of a relation. */
export interface Lookup {
  readonly columns: readonly ColumnMetadata[];
  readonly links: readonly (readonly unknown[])[];
  /** The relations that led here, so that eager ones in a circle end. */
  readonly trail: readonly RelationMetadata[];
  readonly found: Map<ObjectLiteral, readonly unknown[]>;
}

/** A lookup travels in find options, since only a manager's `find` routes by key. */
export const LOOKUP = Symbol('lookup');

export interface RemotePlan {
  readonly loads: RemoteLoad[];
  lookup?: Lookup;
  /** A relation whose columns its filter uses, and which seemed remote while the filter was built. */
  filter?: RelationMetadata;
  /** Why it cannot run. */
  refusal?: string;
}

/** Only builders that touch a second database have one. */
export const plans = new WeakMap<Builder, RemotePlan>();

export function planOf(builder: Builder): RemotePlan {
  let plan = plans.get(builder);
  if (!plan) plans.set(builder, (plan = { loads: [] }));
  return plan;
}

export function loadOf(builder: Builder, alias: string, relation: RelationMetadata): RemoteLoad {
  const { loads } = planOf(builder);
  let load = loads.find((one) => one.alias === alias && one.relation === relation);
  if (!load) loads.push((load = { alias, relation }));
  return load;
}

export function isToMany(relation: RelationMetadata): boolean {
  return relation.isOneToMany || relation.isManyToMany;
}

/** Whether a join would span databases. Two classes may share one, on every shard or on this one. */
export function isRemote({ entityMetadata, inverseEntityMetadata }: RelationMetadata): boolean {
  const entities = Entities.of(entityMetadata.connection);
  if (!entities) return false;
  const near = entities.managerOf(entityMetadata);
  const far = entities.managerOf(inverseEntityMetadata);
  if (near === far) return false;
  const routeOf = (metadata: EntityMetadata): ReturnType<Entities['router']['routeOf']> =>
    entities.router.routeOf(entities.targetOf(metadata), { frame: currentFrame() });
  try {
    return !isSameDatabase(routeOf(entityMetadata), routeOf(inverseEntityMetadata));
  } catch (error) {
    // The shard may still come from a key or a runner. If not, the query itself reports it.
    if (error instanceof ConnectsToError) return !haveSameWriters(near, far);
    throw error;
  }
}

export function describeRemote({ entityMetadata, propertyPath }: RelationMetadata): string {
  return `${entityMetadata.name}.${propertyPath} leads to another database`;
}

function haveSameWriters(near: RoleManager, far: RoleManager): boolean {
  // One directory gives both the same sites. Of other sources, nothing is known yet.
  if (near.onDemand?.supply !== far.onDemand?.supply) return false;
  return [...near.shards].every(
    ([name, roles]) => roles.get('writing')?.first === far.shards.get(name)?.get('writing')?.first,
  );
}
