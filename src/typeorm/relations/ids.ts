import type { ObjectLiteral, SelectQueryBuilder } from 'typeorm';
import type { RelationMetadata } from 'typeorm/metadata/RelationMetadata';
import type { Entities } from '../entities';

type Builder = SelectQueryBuilder<ObjectLiteral>;

/**
 * To load a many-to-many relation's ids, as `save` and `remove` do, TypeORM joins the junction to
 * the other side, which it finds by its table's name. This mends that query: the other side is the
 * right entity, and if it lives in another class, the junction's own ids stand in for it.
 */
export function mendIdQuery(
  entities: Entities,
  relation: RelationMetadata,
  builder: Builder,
): void {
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
