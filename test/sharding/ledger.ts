import { afterAll, beforeAll } from '@jest/globals';
import { ConnectionHandler, ConnectsTo, DatabaseConfigurations } from 'connects-to';
import { useDatabases } from '../support/databases';
import { seeded, type Random } from '../support/random';

export const ROWS = 120;
export const SORTABLE = [
  'tenant',
  'name',
  'level',
  'big',
  'amount',
  'at',
  'ratio',
  'flag',
] as const;
export const SHARD_COUNTS = [1, 2, 3, 4, 5, 6, 7, 8];

const SHARDS = SHARD_COUNTS.map((n) => `s${n}`);
const SCHEMA = `
  CREATE COLLATION natural_order (provider = icu, locale = 'sv-u-kn');
  CREATE TYPE level AS ENUM ('low', 'mid', 'high');
  CREATE TABLE entries (id int PRIMARY KEY, tenant int NOT NULL, name text COLLATE natural_order,
    level level, big bigint, amount numeric, made_at timestamptz, ratio float8, flag boolean);
  CREATE TABLE lines (id int PRIMARY KEY, entry_id int NOT NULL REFERENCES entries)`;

/** Values that JavaScript orders, rounds or quotes differently from a server. */
function entryOf({ pick, below, chance }: Random, id: number) {
  const orNull = <T>(value: T) => (chance(0.2) ? null : value);
  return {
    id,
    tenant: below(24),
    name: orNull(pick(['a9', 'a10', 'Z', 'z', 'ä', 'Å', '', 'NULL', `"'\\,{$1}`, '😀', ':x'])),
    level: orNull(pick(['low', 'mid', 'high'])),
    big: orNull(String((2n ** 53n + BigInt(below(6))) * pick([1n, -1n]))),
    amount: orNull(pick(['0.1', '0.10', '0.2', '-7', '10', '9.000000000000000000001', '9'])),
    made_at: orNull(`2024-03-31 00:59:59.00${below(2)}00${below(6)}+00`),
    ratio: orNull(below(40) / 8 - 2),
    flag: orNull(chance(0.5)),
  };
}

/** The same rows in one database, and spread by tenant over any number of shards up to eight. */
export function useLedger() {
  const databases = useDatabases(['whole', ...SHARDS]);
  const random = seeded(8);
  const entries = Array.from({ length: ROWS }, (_, at) => entryOf(random, at + 1));
  const test = Object.fromEntries(
    ['whole', ...SHARDS].map((name) => [name, databases.settings(name)]),
  );
  const handler = new ConnectionHandler(
    new DatabaseConfigurations({ test }, { env: 'test', vars: {} }),
  );
  const fill = (name: string, rows: object[]) =>
    databases.query(
      name,
      `WITH added AS (INSERT INTO entries SELECT * FROM json_populate_recordset(NULL::entries, $1) RETURNING id)
       INSERT INTO lines SELECT id * 10 + n, id FROM added, generate_series(1, id % 4) AS n`,
      [JSON.stringify(rows)],
    );
  beforeAll(async () => {
    await Promise.all(['whole', ...SHARDS].map((name) => databases.query(name, SCHEMA)));
    await fill('whole', entries);
  });
  afterAll(() => handler.close());

  return {
    ...databases,
    handler,
    /** A connection class over the first `count` shards. */
    classOver(count: number) {
      const names = SHARDS.slice(0, count);
      @ConnectsTo({
        shards: Object.fromEntries(names.map((name) => [name, { writing: name }])),
        shardKey: 'tenant',
        shardBy: (key: unknown) => `s${(Number(key) % count) + 1}`,
      })
      abstract class Sharded {}
      return Sharded;
    },
    spreadOver: (count: number) =>
      Promise.all(
        SHARDS.slice(0, count).map(async (name, at) => {
          await databases.query(name, 'DELETE FROM lines; DELETE FROM entries');
          await fill(
            name,
            entries.filter(({ tenant }) => tenant % count === at),
          );
        }),
      ),
  };
}

export interface Sort {
  field: (typeof SORTABLE)[number] | 'id';
  direction: 'asc' | 'desc';
  nulls?: 'first' | 'last';
}

/** A random order, and the same with the tie-break that one database needs to be told of. */
export function randomOrder({ pick, below, chance }: Random): { asked: Sort[]; total: Sort[] } {
  const fields = new Set(Array.from({ length: below(4) }, () => pick(SORTABLE)));
  const asked = [...fields].map((field): Sort => {
    const nulls = field !== 'tenant' && chance(0.4) && { nulls: pick(['first', 'last'] as const) };
    return { field, direction: pick(['asc', 'desc'] as const), ...nulls };
  });
  return { asked, total: [...asked, { field: 'id', direction: asked.at(-1)?.direction ?? 'asc' }] };
}

export function randomWindow({ below, chance }: Random) {
  return {
    skip: chance(0.5) ? below(30) : undefined,
    take: chance(0.8) ? 1 + below(30) : undefined,
  };
}

export async function allPages<T>(
  page: (after: string | undefined) => Promise<{ items: T[]; next: string | undefined }>,
) {
  const all: T[] = [];
  let after: string | undefined;
  do {
    const { items, next } = await page(after);
    all.push(...items);
    after = next;
  } while (after);
  return all;
}

export async function collect<T>(items: AsyncIterable<T>) {
  const all: T[] = [];
  for await (const item of items) all.push(item);
  return all;
}
