import type { EntityMetadata, EntitySchema } from 'typeorm';
import { connectionClassOf, declarationOf } from '../../context/connection-class';
import { keyPropertyOf } from '../../context/shard-key';

/** An entity's table, and its key if it has one. */
export interface EntityTable {
  readonly connectionClass: object | undefined;
  readonly schema: string | undefined;
  readonly table: string;
  readonly key:
    { readonly column: string; hydrate(this: void, value: unknown): unknown } | undefined;
}

export async function tablesOfEntities(entities: readonly unknown[]): Promise<EntityTable[]> {
  if (entities.length === 0) return [];
  // Only now, since an app with Prisma has no TypeORM.
  const typeorm = require('typeorm') as typeof import('typeorm');
  const { Unconnected } =
    require('../../typeorm/schema/unconnected') as typeof import('../../typeorm/schema/unconnected');
  const dataSource = await Unconnected.of(entities);
  const schemas = entities.filter((one) => typeorm.InstanceChecker.isEntitySchema(one));
  return dataSource.entityMetadatas
    .filter(({ tableType }) => tableType === 'regular' || tableType === 'closure')
    .map((metadata) => tableOf(metadata, schemas));
}

function tableOf(
  { target, schema, tableName, columns }: EntityMetadata,
  schemas: readonly EntitySchema[],
): EntityTable {
  const declared =
    schemas.find(({ options }) => (options.target ?? options.name) === target) ??
    (typeof target === 'function' ? target : undefined);
  const connectionClass = connectionClassOf(declared);
  const name =
    keyPropertyOf(declared) ??
    (connectionClass && declarationOf(connectionClass)?.options?.shardKey);
  const column = columns.find((one) => name === one.propertyPath || name === one.databaseName);
  const { keyOfParameter } =
    require('../../typeorm/keys/key-column') as typeof import('../../typeorm/keys/key-column');
  const key = column && {
    column: column.databaseName,
    hydrate: (value: unknown): unknown => keyOfParameter(column, value),
  };
  return { connectionClass, schema, table: tableName, key };
}

/** A naming strategy or Prisma's `@map` most often only changes `tenantId` to `tenant_id`. */
export function folded(name: string): string {
  return name.replaceAll('_', '').toLowerCase();
}
