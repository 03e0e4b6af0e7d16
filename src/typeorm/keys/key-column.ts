import { isDate, isUint8Array } from 'node:util/types';
import type { ColumnMetadata } from 'typeorm/metadata/ColumnMetadata';
import type { Key } from '../../context/key';
import { ConfigurationError } from '../../errors';
import { KEY_TYPES, readColumnValue, type ColumnType } from '../../sharding/keys/column-values';
import { isKey } from '../../sharding/keys/filters';
import type { KeyColumn } from '../../sharding/keys/key-column';

interface Description extends KeyColumn {
  /** Missing for a view's column, which need not declare a type. */
  readonly columnType: ColumnType | undefined;
}

const descriptions = new WeakMap<ColumnMetadata, Description>();

/** Refuses a column whose value cannot be known before its row is sent. */
export function checkKeyColumn(column: ColumnMetadata): void {
  if (column.entityMetadata.tableType === 'view') return;
  if (
    column.isGenerated ||
    column.asExpression ||
    column.isCreateDate ||
    column.isUpdateDate ||
    column.isDeleteDate ||
    column.isVersion ||
    column.isVirtualProperty ||
    !column.isInsert
  ) {
    throw new ConfigurationError(
      `The shard key ${labelOf(column)} is generated, so a new row's shard cannot be known before it is sent. Make it a plain @Column or @PrimaryColumn, and give each row its value.`,
    );
  }
  if (KEY_TYPES.includes(typeOf(column)) && !column.isArray) return;
  throw new ConfigurationError(
    `The shard key ${labelOf(column)} has the type ${typeOf(column)}${column.isArray ? '[]' : ''}, where one value may have several spellings. Use one of: ${KEY_TYPES.join(', ')}.`,
  );
}

/** The key of a row whose property is written with this value. */
export function keyOfProperty(column: ColumnMetadata, value: unknown): Key | undefined {
  if (typeof value === 'function') return undefined;
  const { driver } = column.entityMetadata.connection;
  return keyOfParameter(column, driver.preparePersistentValue(value, column));
}

/**
 * The key of the rows that hold a value as it is sent. It is what the property would be once loaded,
 * so that every spelling of one stored value is one key.
 */
export function keyOfParameter(column: ColumnMetadata, value: unknown): Key | undefined {
  if (!isKey(value) && !isUint8Array(value)) return undefined;
  const { label, columnType } = describeKeyColumn(column);
  // pg sends a Date in local time, and the server keeps the day of that.
  const sent = columnType?.name === 'date' && isDate(value) ? localTimeOf(value) : value;
  const stored = columnType ? readColumnValue(label, columnType, sent) : value;
  const key: unknown = column.entityMetadata.connection.driver.prepareHydratedValue(stored, column);
  return isKey(key) ? key : undefined;
}

export function labelOf({ entityMetadata, propertyPath }: ColumnMetadata): string {
  return `${entityMetadata.name}.${propertyPath}`;
}

export function describeKeyColumn(column: ColumnMetadata): Description {
  let description = descriptions.get(column);
  if (!description) descriptions.set(column, (description = describe(column)));
  return description;
}

function describe(column: ColumnMetadata): Description {
  const { schema, tableName, connection } = column.entityMetadata;
  const label = labelOf(column);
  const type = KEY_TYPES.find((name) => name === typeOf(column));
  const length = Number(column.length) || undefined;
  const columnType = type
    ? { name: type, length, precision: column.precision ?? undefined }
    : undefined;
  // pg takes a timestamp with no zone for the process's own time.
  const isLocal = type !== 'timestamp with time zone';
  return {
    orm: 'TypeORM',
    label,
    schema,
    table: tableName,
    name: column.databaseName,
    type,
    columnType,
    enumLabels: type === 'enum' ? column.enum?.map(String) : undefined,
    hasTransformer: column.transformer !== undefined,
    keyOfStored(stored): Key | undefined {
      if (!type?.startsWith('timestamp')) return type && keyOfParameter(column, stored);
      const time = stored.includes('T') ? stored : `${stored}T00:00:00`;
      return keyOfParameter(column, new Date(isLocal ? time : `${time}Z`));
    },
    storedOfKey(key): string | undefined {
      const sent: unknown = connection.driver.preparePersistentValue(key, column);
      if (!isDate(sent)) return isKey(sent) ? String(sent) : undefined;
      return isLocal ? localTimeOf(sent) : sent.toISOString().slice(0, -1);
    },
  };
}

function typeOf(column: ColumnMetadata): string {
  return column.entityMetadata.connection.driver.normalizeType(column);
}

/** What the process's clock shows at an instant, as ISO 8601 text with no zone. */
function localTimeOf(date: Date): string {
  const clock = new Date(0);
  clock.setUTCFullYear(date.getFullYear(), date.getMonth(), date.getDate());
  clock.setUTCHours(date.getHours(), date.getMinutes(), date.getSeconds(), date.getMilliseconds());
  return Number.isNaN(clock.getTime()) ? '' : clock.toISOString().slice(0, -1);
}
