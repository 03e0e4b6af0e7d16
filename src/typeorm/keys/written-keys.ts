import type { EntityMetadata, ObjectLiteral, QueryBuilder } from 'typeorm';
import type { ColumnMetadata } from 'typeorm/metadata/ColumnMetadata';
import type { Key } from '../../context/key';
import { NoShardSelectedError } from '../../errors';
import { checkKeyStays, type Keys } from '../../sharding/keys/filters';
import { keyOfProperty, labelOf } from './key-column';
import { unguarded } from '../origin/shard-guard';
import { storedKeyOf } from './stored-keys';

type Builder = QueryBuilder<ObjectLiteral>;

/** The keys of an insert's rows. `mayLack` is for rows that a listener can still give theirs. */
export function keysOfNewRows(column: ColumnMetadata, builder: Builder, mayLack = false): Key[] {
  const { valuesSet, insertColumns } = builder.expressionMap;
  const refuse = (cause: string): never => {
    throw new NoShardSelectedError(
      `A new row's shard key, ${labelOf(column)}, ${cause}. Without it, the row might not be found again by its key.`,
    );
  };
  if (Reflect.get(builder.expressionMap, 'insertFromSelect'))
    refuse('comes from a SELECT. Read the rows, and insert them as values');
  if (insertColumns.length > 0 && !insertColumns.includes(column.propertyPath))
    refuse("is not among the insert's columns. List it in into()");

  const keys: Key[] = [];
  for (const row of [valuesSet ?? []].flat()) {
    const value = unguarded((): unknown => column.getEntityValue(row));
    const key = keyOfProperty(column, value);
    if (key !== undefined) keys.push(key);
    else if (mayLack) continue;
    else if (value === undefined || value === null)
      refuse(`is ${value === null ? 'null' : 'missing'}. Give every row its key, even in a block`);
    else if (typeof value === 'function') refuse('is written as SQL. Give it as a value');
    else refuse('is not a string, an integer, a bigint or a date. Give the property such a type');
  }
  return keys;
}

/** An upsert would otherwise give the new key to the row that it meets. */
export function keepKeyOnConflict({ databaseName }: ColumnMetadata, builder: Builder): void {
  const { onUpdate } = builder.expressionMap;
  if (!onUpdate) return;
  const others = (names: string[] | undefined): string[] | undefined =>
    names?.filter((name) => name !== databaseName);
  const isConflictKey = [onUpdate.conflict].flat().includes(databaseName);
  builder.expressionMap.onUpdate = {
    ...onUpdate,
    columns: others(onUpdate.columns),
    overwrite: isConflictKey ? onUpdate.overwrite : others(onUpdate.overwrite),
  } as typeof onUpdate;
}

/** Refuses an update that sets the key, by its own property or by a relation that joins on it. */
export function checkUpdate(column: ColumnMetadata, builder: Builder, filter: Keys): void {
  const { valuesSet, mainAlias, whereEntities } = builder.expressionMap;
  if (!valuesSet || !mainAlias) return;
  const { metadata } = mainAlias;
  const values = Object.fromEntries(
    Object.entries(valuesSet).filter(([, value]) => value !== undefined),
  );
  const paths = builder as unknown as {
    createPropertyPath(metadata: EntityMetadata, values: ObjectLiteral): string[];
  };
  for (const path of unguarded(() => paths.createPropertyPath(metadata, values))) {
    for (const set of metadata.findColumnsWithPropertyPath(path)) {
      if (set.databaseName !== column.databaseName) continue;
      // TypeORM sets a column that it names, and finds no value for, to null.
      const value = unguarded((): unknown => set.getEntityValue(values)) ?? null;
      const stored = whereEntities.length === 1 ? storedKeyOf(whereEntities[0] ?? {}) : undefined;
      const key = value === null ? null : (keyOfProperty(set, value) ?? null);
      checkKeyStays(metadata.name, key, stored === undefined ? filter : [stored]);
    }
  }
}
