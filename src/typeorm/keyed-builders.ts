import {
  DeleteQueryBuilder,
  InsertQueryBuilder,
  SelectQueryBuilder,
  UpdateQueryBuilder,
  type ObjectLiteral,
  type QueryBuilder,
} from 'typeorm';
import type { ColumnMetadata } from 'typeorm/metadata/ColumnMetadata';
import { SoftDeleteQueryBuilder } from 'typeorm/query-builder/SoftDeleteQueryBuilder';
import { currentFrame, runInFrame } from '../context/frame';
import { chosenIn, resolving } from '../context/placement';
import { NoShardSelectedError } from '../errors';
import { checkKeyStays, frameForKeys, isKey, type Keys } from '../routing/keys';
import { Entities } from './entities';
import { wrapMethod } from './internals';
import { keysInBuilder } from './keys';
import { unguarded } from './shard-guard';

type Builder = QueryBuilder<ObjectLiteral>;

const READS = [
  'execute',
  'getRawMany',
  'getRawAndEntities',
  'getCount',
  'getExists',
  'getManyAndCount',
  'stream',
];

/** Every operation of a repository ends in one of these, so here each finds the shard of its keys. */
export function routeBuildersByKey(): void {
  for (const name of READS) byKey(SelectQueryBuilder, name, keysInBuilder);
  for (const Class of [DeleteQueryBuilder, SoftDeleteQueryBuilder])
    byKey(Class, 'execute', keysInBuilder);

  byKey(UpdateQueryBuilder, 'execute', (column, builder) => {
    const keys = keysInBuilder(column, builder);
    checkKeyStays(column.entityMetadata.name, valuesOf(column, builder)[0], keys);
    return keys;
  });

  byKey(InsertQueryBuilder, 'execute', async (column, builder, connectionClass) => {
    // An upsert would otherwise give the new key to the row that it meets.
    const { onUpdate } = builder.expressionMap;
    const others = onUpdate?.overwrite?.filter((name) => name !== column.databaseName);
    const isConflictKey = [onUpdate?.conflict].flat().includes(column.databaseName);
    if (others && !isConflictKey)
      builder.expressionMap.onUpdate = { ...onUpdate, overwrite: others };

    const values = valuesOf(column, builder);
    const keys = values.filter(isKey);
    if (keys.length === 0) return undefined;
    if (
      keys.length < values.length &&
      !(await resolving(() => chosenIn(currentFrame(), connectionClass)))
    ) {
      throw new NoShardSelectedError(
        `A new ${column.entityMetadata.name} has no ${column.propertyPath}, and no shard is chosen. Give every row its key.`,
      );
    }
    return keys;
  });
}

function byKey(
  Class: { prototype: Builder },
  name: string,
  keysOf: (
    column: ColumnMetadata,
    builder: Builder,
    connectionClass: object | undefined,
  ) => Keys | Promise<Keys>,
): void {
  const writes = Class !== SelectQueryBuilder;
  wrapMethod<Builder, unknown[], Promise<unknown>>(Class.prototype, name, (run) => {
    return function (...args) {
      const entities = Entities.of(this.connection);
      const alias = this.expressionMap.mainAlias;
      const column = alias?.hasMetadata && entities?.keyColumnOf(alias.metadata);
      if (!entities || !alias || !column) return run.apply(this, args);
      const manager = entities.managerOf(alias.metadata);
      return (async (): Promise<unknown> => {
        const keys = await keysOf(column, this, manager.connectionClass);
        const frame = await frameForKeys(currentFrame(), manager, keys, writes);
        return await runInFrame(frame, () => run.apply(this, args));
      })();
    };
  });
}

function valuesOf(column: ColumnMetadata, { expressionMap }: Builder): unknown[] {
  const rows = [expressionMap.valuesSet ?? []].flat();
  return unguarded(() => rows.map((row): unknown => column.getEntityValue(row)));
}
