import { InstanceChecker, type EntityMetadata, type FindManyOptions } from 'typeorm';
import type { ColumnMetadata } from 'typeorm/metadata/ColumnMetadata';
import type { RelationMetadata } from 'typeorm/metadata/RelationMetadata';
import { isMapping } from '../../arguments';
import { Entities } from '../entities';
import type { Wrapper } from '../internals';
import { sidesOf } from './remote-links';
import { isRemote, loadOf, plans, type Builder, type Tree } from './remote-plan';

type Where = [where: unknown, metadata: EntityMetadata, alias: string, embedded?: string];

/** Stands for the other side while TypeORM writes its condition. */
const FAR = 'connects_to_far';
const JUNCTION = 'connects_to_junction';

/**
 * TypeORM joins a relation for any filter on it. Where the relation leads to another database and the
 * filter names only the ids, this puts it on the columns that hold those ids on this side.
 */
export const filterByIds: Wrapper<Builder, Where, string> = (build) =>
  function (where, metadata, alias, embedded) {
    if (!isTree(where) || metadata.relations.length === 0 || !Entities.of(this.connection))
      return build.call(this, where, metadata, alias, embedded);
    const conditions: string[] = [];
    const taken = new Set<string>();
    for (const key in where) {
      const path = embedded ? `${embedded}.${key}` : key;
      const relation = metadata.findRelationWithPropertyPath(path);
      if (!relation || metadata.findColumnWithPropertyPathStrict(path)) continue;
      if (!namesOnlyIds(this, relation, where[key]) || !isRemote(relation)) continue;
      if (relation.isManyToMany && !narrowsLoad(this, alias, relation, where[key])) continue;
      const condition = build.call(this, where[key], relation.inverseEntityMetadata, FAR);
      if (condition) conditions.push(onThisSide(this, alias, relation, condition));
      taken.add(key);
    }
    if (taken.size === 0) return build.call(this, where, metadata, alias, embedded);

    const rest: Record<string, unknown> = {};
    for (const key in where) if (!taken.has(key)) rest[key] = where[key];
    const all = [build.call(this, rest, metadata, alias, embedded), ...conditions].filter(Boolean);
    return all.length > 0 ? `(${all.join(' AND ')})` : '';
  };

function namesOnlyIds(builder: Builder, relation: RelationMetadata, filter: unknown): boolean {
  const far = relation.inverseEntityMetadata;
  // A join leaves out rows that are soft-deleted, or of another subclass, and an id tells neither.
  const isNarrowed =
    (far.deleteDateColumn && !builder.expressionMap.withDeleted) ||
    far.tableType === 'entity-child';
  if (!relation.isOwning || isNarrowed) return false;
  const ids = sidesOf(relation).far;
  const isId = ([key, value]: [string, unknown]): boolean =>
    value === undefined ||
    ids.includes(far.findColumnWithPropertyPathStrict(key) as ColumnMetadata);
  return [filter].flat().every((one) => isTree(one) && Object.entries(one).every(isId));
}

/**
 * A filter on a list that is joined also narrows what the list holds. False if that cannot be done
 * with no join, since it depends on which of several conditions each row has met.
 */
function narrowsLoad(
  builder: Builder,
  alias: string,
  relation: RelationMetadata,
  filter: unknown,
): boolean {
  const { where, loadEagerRelations } = Reflect.get(builder, 'findOptions') as FindManyOptions;
  const isAsked = plans
    .get(builder)
    ?.loads.some((load) => load.alias === alias && load.relation === relation && load.cause);
  const isLoaded = isAsked || (relation.isEager && loadEagerRelations !== false);
  if (!isLoaded || builder.expressionMap.relationLoadStrategy === 'query') return true;
  if (alias !== builder.alias || Array.isArray(where)) return false;
  loadOf(builder, alias, relation).where = filter;
  return true;
}

function onThisSide(
  builder: Builder,
  alias: string,
  relation: RelationMetadata,
  condition: string,
): string {
  const { near, far, junction } = sidesOf(relation);
  const path = (table: string, column: ColumnMetadata | undefined): string =>
    `${builder.escape(table)}.${builder.escape(column?.databaseName ?? '')}`;
  const moved = condition.replace(
    new RegExp(`${FAR}\\.([\\p{L}\\p{N}_$]+)`, 'gu'),
    (_, property: string) => {
      const at = far.findIndex(
        ({ propertyPath, propertyName }) => propertyPath === property || propertyName === property,
      );
      return junction ? path(JUNCTION, junction.far[at]) : path(alias, near[at]);
    },
  );
  if (!junction) return moved;

  const { tablePath } = relation.junctionEntityMetadata as EntityMetadata;
  const table = tablePath.split('.').map((part) => builder.escape(part));
  const on = junction.near.map((one, at) => `${path(JUNCTION, one)} = ${path(alias, near[at])}`);
  // An outer join, as TypeORM's is, so that IsNull() finds the rows that have no partner.
  return `EXISTS (SELECT 1 FROM (SELECT 1) connects_to_row LEFT JOIN ${table.join('.')} ${JUNCTION} ON ${on.join(' AND ')} WHERE ${moved})`;
}

function isTree(value: unknown): value is Tree {
  return isMapping(value) && !InstanceChecker.isFindOperator(value) && !(value instanceof Promise);
}
