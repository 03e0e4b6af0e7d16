import type { Client } from 'pg';
import type { EntityMetadata, EntitySchema } from 'typeorm';
import { connectionClassOf, declarationOf } from '../../context/connection-class';
import { keyPropertyOf } from '../../context/shard-key';
import { quoteName } from '../../errors';
import { readCollation, type ColumnName } from '../../sharding/keys/collation';
import { registeredKeyColumns } from '../../sharding/keys/shared-columns';
import type { Task } from '../task';
import type { Verdict } from './check';

/** An entity's or a Prisma model's table, and its key if it has one. */
export interface EntityTable {
  readonly connectionClass: object | undefined;
  readonly schema: string | undefined;
  readonly table: string;
  readonly key:
    { readonly column: string; readonly hydrate?: (value: unknown) => unknown } | undefined;
}

export async function tablesOfApp(task: Task): Promise<EntityTable[]> {
  return [...(await tablesOfEntities(task)), ...tablesOfModels(task)];
}

/** Only the models whose key `@map` renames, since the others are found by the key's name. */
function tablesOfModels({ topology }: Task): EntityTable[] {
  return topology.managers.flatMap((manager) => {
    const { connectionClass } = manager;
    const shardKey = connectionClass && declarationOf(connectionClass)?.options?.shardKey;
    return registeredKeyColumns(manager)
      .filter(({ orm, name }) => orm === 'Prisma' && folded(name) !== folded(shardKey ?? ''))
      .map((column) => {
        const hydrate = (label: unknown): unknown => column.keyOfStored(String(label));
        const key = { column: column.name, ...(column.enumLabels && { hydrate }) };
        return { connectionClass, schema: column.schema, table: column.table, key };
      });
  });
}

async function tablesOfEntities(task: Task): Promise<EntityTable[]> {
  const entities = await task.entities();
  if (entities.length === 0) return [];
  // Only now, since an app with Prisma has no TypeORM.
  const typeorm = require('typeorm') as typeof import('typeorm');
  const { Unconnected } =
    require('../../typeorm/schema/unconnected') as typeof import('../../typeorm/schema/unconnected');
  const dataSource = await Unconnected.of(entities, task.app);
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

/** A warning for a key column in which 'Acme' and 'acme' are one value. */
export async function checkCollation(client: Client, column: ColumnName): Promise<Verdict[]> {
  const collation = await readCollation(
    async (sql, values) => (await client.query<Record<string, unknown>>(sql, values)).rows,
    column,
  );
  if (!collation?.ignoresCase) return [];
  const message = `${column.table}.${column.name} has the collation ${quoteName(String(collation.name))}, which ignores case. Give every key in lower case.`;
  return [{ level: 'warning', message }];
}

/** A naming strategy or Prisma's `@map` most often only changes `tenantId` to `tenant_id`. */
export function folded(name: string): string {
  return name.replaceAll('_', '').toLowerCase();
}
