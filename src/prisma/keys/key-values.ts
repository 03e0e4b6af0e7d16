import { isDate } from 'node:util/types';
import type { Key } from '../../context/key';
import { ConfigurationError, quoteName } from '../../errors';
import { isKey } from '../../sharding/keys/filters';

/** From a value in a call to the key that its column stores. Nothing if it is no value, as null. */
export type KeyReader = (value: unknown) => Key | undefined;

interface Column {
  readonly type: string;
  readonly native: string | undefined;
  readonly size: number | undefined;
}

const INTEGER = /^([+-]?\d+)(?:\.0*)?$/;
const INSTANT = /^\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d{1,3}0*)?(?:Z|[+-]\d\d:\d\d)$/i;
const DAY_MS = 86_400_000;

/** Prisma and PostgreSQL take several spellings of one value, and each would hash differently. */
export function keyReader(name: string, { type, native, size }: Column): KeyReader {
  function refuse(value: Key, cure: string): never {
    const text = isDate(value) ? String(value.toJSON()) : String(value);
    throw new ConfigurationError(
      `${name} holds a shard key, and may not store ${quoteName(text)} as it is given, so its shard is not known. ${cure}.`,
    );
  }

  function integer(value: Key): Key {
    if (typeof value !== 'string') return value;
    return BigInt(INTEGER.exec(value)?.[1] ?? refuse(value, 'Pass an integer'));
  }

  function instant(value: Key): Key {
    const date = typeof value === 'string' && INSTANT.test(value) ? new Date(value) : value;
    if (!isDate(date) || Number.isNaN(date.getTime()))
      return refuse(value, 'Pass a Date, or the text of its toISOString()');
    const time = date.getTime();
    if (native === 'Date' && time % DAY_MS !== 0) refuse(value, 'Pass midnight, in UTC');
    if ((native === 'Time' || native === 'Timetz') && (time < 0 || time >= DAY_MS))
      refuse(value, 'Pass that time on 1970-01-01, in UTC');
    if (size !== undefined && size < 3 && time % 10 ** (3 - size) !== 0)
      refuse(value, `Round it to ${size} decimals of a second`);
    return date;
  }

  function text(value: Key): Key {
    if (typeof value !== 'string') return value;
    if (native === 'Uuid') {
      const digits = value.replace(/[{}-]|^urn:uuid:/g, '');
      if (!/^[0-9a-f]{32}$/i.test(digits)) refuse(value, 'Pass a UUID');
      return digits.replace(/(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-').toLowerCase();
    }
    if (native === 'Citext') return value.toLowerCase();
    if (!value.endsWith(' ')) return value;
    if (native === 'VarChar' && value.length > (size ?? Infinity))
      refuse(value, 'Leave out the trailing spaces');
    return native === 'Char' ? value.replace(/(?<! ) +$/, '') : value;
  }

  const read = type === 'DateTime' ? instant : /^(Int|BigInt|Decimal)$/.test(type) ? integer : text;
  return (value) => {
    if (isKey(value)) return read(value);
    return isDecimal(value) ? read(value.toFixed()) : undefined;
  };
}

/** For a column of unknown type: only what every type would read as the same key. */
export const readPlainKey: KeyReader = (value) => {
  if (typeof value !== 'string') return isKey(value) ? value : undefined;
  if (value !== value.toLowerCase()) return undefined;
  const isCanonical = /^(0|-?[1-9]\d*|[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12})$/.test(value);
  const mayVary = /^[+-]?[\d.]+$|^\d{4}-\d\d-\d\d[T ]|^(urn:uuid:)?[{}0-9a-f-]{32,}$| $/i;
  return (isCanonical && value.length !== 32) || !mayVary.test(value) ? value : undefined;
};

export function isDecimal(value: unknown): value is { toFixed(): string } {
  return (
    typeof value === 'object' &&
    typeof (value as { toFixed?: unknown } | null)?.toFixed === 'function'
  );
}
