import type { Texts } from './shard-sql';

export interface SortKey {
  /** SQL, in the terms of the ORM's query. */
  readonly expression: string;
  readonly descending: boolean;
  readonly nullsFirst: boolean;
}

type Rank = bigint | string | null;

const MOMENT = /^(\d{4}-\d\d-\d\d)(T\d\d:\d\d:\d\d)?(?:\.(\d{1,6}))?([+-]\d\d:\d\d)?$/;

export function keyColumn(at: number): string {
  return `across_key_${at}`;
}

export function orderBy(keys: readonly SortKey[]): string[] {
  return keys.map(
    ({ descending, nullsFirst }, at) =>
      `${keyColumn(at)} ${descending ? 'DESC' : 'ASC'} NULLS ${nullsFirst ? 'FIRST' : 'LAST'}`,
  );
}

/**
 * Sorts rows that come shard by shard, each shard's in order, which saves a round trip. It gives
 * nothing if the order hangs on a value that only a server can compare.
 */
export function sortHere<T extends { readonly shard: string; readonly key: Texts }>(
  rows: readonly T[],
  keys: readonly SortKey[],
  types: Texts,
): T[] | undefined {
  const columns: Rank[][] = [];
  for (const at of keys.keys()) {
    const ranks = rows.map(({ key }) => rankOf(key[at] ?? null, types[at]));
    if (ranks.includes(undefined)) break;
    columns.push(ranks as Rank[]);
  }
  const compare = (one: number, other: number): number => {
    for (let at = 0; at < columns.length; at++) {
      const ranks = columns[at] as Rank[];
      const [a, b] = [ranks[one] as Rank, ranks[other] as Rank];
      if (a === b) continue;
      const { descending, nullsFirst } = keys[at] as SortKey;
      if (a === null || b === null) return (a === null) === nullsFirst ? -1 : 1;
      return a < b === descending ? 1 : -1;
    }
    return 0;
  };
  const order = [...rows.keys()].sort(compare);
  const isUndecided = (one: number, at: number): boolean => {
    const next = order[at + 1];
    return next !== undefined && rows[one]?.shard !== rows[next]?.shard && !compare(one, next);
  };
  if (columns.length < keys.length && order.some(isUndecided)) return undefined;
  return order.map((at) => rows[at] as T);
}

function rankOf(text: string | null, type: string | null | undefined): Rank | undefined {
  if (text === null) return null;
  switch (type) {
    case 'smallint':
    case 'integer':
    case 'bigint':
      return BigInt(text);
    case 'uuid':
    case 'boolean':
      return text;
    case 'date':
    case 'timestamp without time zone':
    case 'timestamp with time zone':
      return microsecondsOf(text);
    default:
      return undefined;
  }
}

// Infinity, years before Christ and offsets with seconds do not match, and are left to a server.
function microsecondsOf(text: string): bigint | undefined {
  const [, day, time = 'T00:00:00', fraction = '', offset = 'Z'] = MOMENT.exec(text) ?? [];
  const milliseconds = day === undefined ? NaN : Date.parse(day + time + offset);
  if (Number.isNaN(milliseconds)) return undefined;
  return BigInt(milliseconds) * 1000n + BigInt(fraction.padEnd(6, '0'));
}
