import { createHash } from 'node:crypto';
import { ConfigurationError } from '../../errors';
import type { Texts } from './shard-sql';
import { keyColumn, type SortKey } from './sort-keys';

/** A row's place in the total order: its sort keys, and then the name of its shard. */
export interface Position {
  readonly shard: string;
  readonly key: Texts;
}

const VERSION = 1;

/** A stored format: base64url of the JSON `[version, digest of the order, shard, keys]`. */
export function encodeCursor({ shard, key }: Position, order: string): string {
  return Buffer.from(JSON.stringify([VERSION, digestOf(order), shard, key])).toString('base64url');
}

export function decodeCursor(cursor: unknown, order: string, length: number): Position {
  const [version, digest, shard, key] = fieldsOf(cursor);
  const isText = (value: unknown): boolean => value === null || typeof value === 'string';
  if (
    version !== VERSION ||
    typeof shard !== 'string' ||
    !Array.isArray(key) ||
    !key.every(isText)
  ) {
    throw new ConfigurationError(
      `after is not a cursor of version ${VERSION}. Pass the next of an earlier page, or leave it out.`,
    );
  }
  if (digest !== digestOf(order) || key.length !== length) {
    throw new ConfigurationError(
      'This cursor was made for another table or order. Keep the order, or start from the first page.',
    );
  }
  return { shard, key: key as Texts };
}

/**
 * Conditions that between them hold for a shard's rows after a position, and never two for one row.
 * Each is a range of an index, which their OR would not be.
 */
export function rangesAfter(
  position: Position,
  shard: string,
  keys: readonly SortKey[],
  parameter: (value: string) => string,
): string[] {
  const ranges: string[] = [];
  const equal: string[] = [];
  const add = (...last: string[]): unknown => ranges.push([...equal, ...last].join(' AND '));
  for (const [at, { descending, nullsFirst }] of keys.entries()) {
    const [column, value] = [keyColumn(at), position.key[at] ?? null];
    if (value === null) {
      if (nullsFirst) add(`${column} IS NOT NULL`);
      equal.push(`${column} IS NULL`);
      continue;
    }
    const bound = parameter(value);
    add(`${column} ${descending ? '<' : '>'} ${bound}`);
    if (!nullsFirst) add(`${column} IS NULL`);
    equal.push(`${column} = ${bound}`);
  }
  if (shard > position.shard) add();
  return ranges.length > 0 ? ranges : ['false'];
}

function digestOf(order: string): string {
  return createHash('sha256').update(order).digest('hex').slice(0, 12);
}

function fieldsOf(cursor: unknown): unknown[] {
  if (typeof cursor !== 'string') return [];
  try {
    const fields: unknown = JSON.parse(Buffer.from(cursor, 'base64url').toString());
    return Array.isArray(fields) ? fields : [];
  } catch {
    return [];
  }
}
