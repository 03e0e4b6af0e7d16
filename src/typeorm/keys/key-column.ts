import { isDate, isUint8Array } from 'node:util/types';
import type { ColumnMetadata } from 'typeorm/metadata/ColumnMetadata';
import type { Key } from '../../context/key';
import { ConfigurationError } from '../../errors';
import { isKey } from '../../sharding/keys/filters';

interface Reader {
  readonly takes: string;
  /** What the server would give back for a value that it is sent. Nothing if that is not certain. */
  read(value: unknown, column: ColumnMetadata): unknown;
}

const INTEGER = /^\s*([+-]?\d+)(\.0*)?\s*$/;
const DAY = /^\d{4}-\d\d-\d\d(?=$|[T ])/;
const INSTANT = /^\d{4}-\d\d-\d\dT\d\d:\d\d(:\d\d(\.\d{1,3}0*)?)?(Z|[+-]\d\d:\d\d)$/;
const UUID = /^(\w{8})(\w{4})(\w{4})(\w{4})(\w{12})$/;

const small: Reader = {
  takes: 'an integer in decimal digits',
  read: (value) => (Number.isSafeInteger(value) ? value : ifAny(digitsOf(value), Number)),
};
const large: Reader = {
  takes: 'a safe integer, a bigint, or an integer in decimal digits',
  read: digitsOf,
};
const text: Reader = {
  takes: 'a string',
  // The server drops the spaces that do not fit, where it would refuse any other character.
  read: (value, { length }) =>
    ifAny(textOf(value), (all) =>
      length && all.endsWith(' ')
        ? all.replace(/ +$/, (spaces, at: number) =>
            spaces.slice(0, Math.max(0, Number(length) - Array.from(all.slice(0, at)).length)),
          )
        : all,
    ),
};

const READERS: Readonly<Record<string, Reader | undefined>> = {
  smallint: small,
  integer: small,
  bigint: large,
  numeric: large,
  text,
  'character varying': text,
  enum: text,
  character: { ...text, read: (value) => textOf(value)?.replace(/ +$/, '') },
  citext: { ...text, read: (value) => textOf(value)?.toLowerCase() },
  uuid: {
    takes: 'a UUID',
    read: (value) =>
      UUID.exec(textOf(value)?.replace(/[{}-]/g, '').toLowerCase() ?? '')
        ?.slice(1)
        .join('-'),
  },
  date: {
    takes: 'a Date, or a day as YYYY-MM-DD',
    read: (value) => DAY.exec(isDate(value) ? localDayOf(value) : (textOf(value) ?? ''))?.[0],
  },
  'timestamp without time zone': { takes: "a Date of the column's precision", read: timeOf },
  'timestamp with time zone': {
    takes: "a Date of the column's precision, or its ISO 8601 text with a zone",
    read: (value, column) =>
      timeOf(typeof value === 'string' && INSTANT.test(value) ? new Date(value) : value, column),
  },
  bytea: { takes: 'a Buffer', read: (value) => (isUint8Array(value) ? value : undefined) },
};

/** A view's columns need not declare a type. */
const untyped: Reader = { takes: 'a key', read: (value) => value };

const readers = new WeakMap<ColumnMetadata, Reader>();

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
  if (readerOf(column) !== untyped && !column.isArray) return;
  throw new ConfigurationError(
    `The shard key ${labelOf(column)} has the type ${typeOf(column)}${column.isArray ? '[]' : ''}, where one value may have several spellings. Use one of: ${Object.keys(READERS).join(', ')}.`,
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
  const reader = readerOf(column);
  const stored = reader.read(value, column);
  if (stored === undefined) {
    throw new ConfigurationError(
      `A value of the shard key ${labelOf(column)} cannot be read as ${typeOf(column)}, so its shard is not known. Give ${reader.takes}.`,
    );
  }
  const key: unknown = column.entityMetadata.connection.driver.prepareHydratedValue(stored, column);
  return isKey(key) ? key : undefined;
}

export function labelOf({ entityMetadata, propertyPath }: ColumnMetadata): string {
  return `${entityMetadata.name}.${propertyPath}`;
}

function readerOf(column: ColumnMetadata): Reader {
  let reader = readers.get(column);
  if (!reader) readers.set(column, (reader = READERS[typeOf(column)] ?? untyped));
  return reader;
}

function typeOf(column: ColumnMetadata): string {
  return column.entityMetadata.connection.driver.normalizeType(column);
}

function textOf(value: unknown): string | undefined {
  if (typeof value === 'string') return value;
  return typeof value === 'bigint' || Number.isSafeInteger(value)
    ? String(value as number | bigint)
    : undefined;
}

function digitsOf(value: unknown): string | undefined {
  if (typeof value !== 'string') return textOf(value);
  return ifAny(INTEGER.exec(value)?.[1], (digits) => String(BigInt(digits)));
}

/** pg sends a Date in local time, and the server keeps the day of that. */
function localDayOf(date: Date): string {
  return [date.getFullYear(), date.getMonth() + 1, date.getDate()]
    .map((part, index) => String(part).padStart(index === 0 ? 4 : 2, '0'))
    .join('-');
}

/** The server rounds a time that is finer than its column. */
function timeOf(value: unknown, { precision }: ColumnMetadata): Date | undefined {
  const step = 10 ** Math.max(0, 3 - (precision ?? 3));
  return isDate(value) && value.getTime() % step === 0 ? value : undefined;
}

function ifAny<T>(value: string | undefined, next: (value: string) => T): T | undefined {
  return value === undefined ? undefined : next(value);
}
