import type { ObjectLiteral, SelectQueryBuilder } from 'typeorm';
import type { RelationMetadata } from 'typeorm/metadata/RelationMetadata';
import { Entities } from '../entities';
import type { Wrapper } from '../internals';

type Builder = SelectQueryBuilder<ObjectLiteral>;

export const mendRelationIds: Wrapper<Builder, unknown[], Builder> = (load) =>
  function (...args) {
    load.apply(this, args);
    const entities = Entities.of(this.connection);
    const attribute = this.expressionMap.relationIdAttributes.at(-1);
    if (entities && attribute?.relation.isManyToMany && !attribute.queryBuilderFactory) {
      const { relation } = attribute;
      attribute.queryBuilderFactory = (builder) => {
        mendIdQuery(entities, relation, builder);
        return builder;
      };
    }
    return this;
  };

/**
 * To load a many-to-many relation's ids, as `save` and `remove` do, TypeORM joins the junction to
 * the other side, which it finds by its table's name. This mends that query: the other side is the
 * right entity, and if it lives in another class, the junction's own ids stand in for it.
 */
function mendIdQuery(entities: Entities, relation: RelationMetadata, builder: Builder): void {
  const junction = relation.junctionEntityMetadata;
  const alias = builder.expressionMap.mainAlias;
  if (!junction || !alias) return;
  const other =
    relation.inverseEntityMetadata.parentEntityMetadata ?? relation.inverseEntityMetadata;
  alias.metadata = other;
  alias.tablePath = other.tablePath;
  if (entities.managerOf(other) === entities.managerOf(junction)) return;

  const { driver } = builder.connection;
  const columns = relation.isOwning ? junction.inverseColumns : junction.ownerColumns;
  const ids = columns.map(
    ({ databaseName, referencedColumn }) =>
      `${driver.escape(databaseName)} AS ${driver.escape(referencedColumn?.databaseName ?? databaseName)}`,
  );
  const table = junction.tablePath.split('.').map((part) => driver.escape(part));
  alias.subQuery = `(SELECT DISTINCT ${ids.join(', ')} FROM ${table.join('.')})`;
  builder.withDeleted();
}
