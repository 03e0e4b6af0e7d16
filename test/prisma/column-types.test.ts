import { inspect } from 'node:util';
import { afterAll, beforeAll, expect, it } from '@jest/globals';
import { PrismaPg } from '@prisma/adapter-pg';
import {
  connectedTo,
  ConnectionHandler,
  ConnectsTo,
  DatabaseConfigurations,
  transaction,
} from 'connects-to';
import { createPrismaClient } from 'connects-to/prisma';
import { useDatabases } from '../support/databases';
import { Prisma, PrismaClient } from './generated/column-types/client';

interface Column {
  sql: string;
  /** Written through Prisma, which must accept them. */
  values: unknown[];
  /** Written through Prisma, which may refuse or bend them. */
  odd?: unknown[];
  /** Written as SQL: what only another program could have stored. */
  stored?: string[];
}

const TEXTS = ['', 'NULL', `'"\\{a,b}`, ' é😀\n\t', '"public"."samples"', '$1; COMMIT --'];
const DATES = [
  '1970-01-01T00:00:00.000Z',
  '1969-12-31T23:59:59.999Z',
  '2024-02-29T12:34:56.789Z',
  '9999-12-31T23:59:59.999Z',
].map((text) => new Date(text));
const ODD_DATES = [new Date('0001-01-01T00:00:00Z'), new Date(8.64e15), new Date(NaN)];
const JSONS = [{ b: [1, null], a: { 'é"\\': 1.5 } }, [], [1, [2]], 'text', 'null', 0, false];
const ODD_JSONS = [Prisma.JsonNull, Prisma.DbNull, { nul: '\0' }];
const STORED_JSONS = ['null', '12345678901234567890', '{"a": 1,  "a": 2}'];
const FLOATS = { odd: [-0, NaN, Infinity], stored: ['NaN', 'Infinity', '-Infinity', '-0'] };
const decimals = (...texts: string[]) => texts.map((text) => new Prisma.Decimal(text));

/** Each is two fields of the model: `name`, and a list of the same type, `nameList`. */
const COLUMNS: Record<string, Column> = {
  text: { sql: 'text', values: [...TEXTS, 'x'.repeat(100_000)], odd: ['\0'] },
  char: { sql: 'char(4)', values: ['', 'a', 'abcd'], odd: ['abcde'] },
  varchar: { sql: 'varchar(8)', values: ['', 'a ', 'é'.repeat(8)], odd: ['x'.repeat(9)] },
  bit: { sql: 'bit(4)', values: ['0000', '0101'], odd: ['1'] },
  varbit: { sql: 'varbit(8)', values: ['', '001', '11111111'], odd: ['2'] },
  uuid: { sql: 'uuid', values: ['A0EEBC99-9C0B-4EF8-BB6D-6BB9BD380A11'], odd: ['nope'] },
  xml: { sql: 'xml', values: ['<a b="c">d, &amp; e</a>'], odd: ['<a>'] },
  inet: { sql: 'inet', values: ['192.0.2.1', '192.0.2.0/24', '2001:db8::1'], odd: ['nope'] },
  citext: { sql: 'citext', values: ['MiXed', 'a,b'] },
  boolean: { sql: 'boolean', values: [true, false] },
  smallint: { sql: 'smallint', values: [0, -32_768, 32_767], odd: [32_768] },
  integer: { sql: 'integer', values: [0, -(2 ** 31), 2 ** 31 - 1], odd: [2 ** 31, 1.5] },
  oid: { sql: 'oid', values: [0, 2 ** 31 - 1], odd: [-1], stored: ['4294967295'] },
  bigint: {
    sql: 'bigint',
    values: [0n, 2n ** 53n + 1n, -(2n ** 63n), 2n ** 63n - 1n],
    odd: [2n ** 63n],
  },
  real: { sql: 'real', values: [0, 0.1, -3.4e38], ...FLOATS },
  double: { sql: 'double precision', values: [0.1 + 0.2, 5e-324, -1e308], ...FLOATS },
  decimal: {
    sql: 'numeric(65, 30)',
    values: decimals('0', '1e-30', '-12345678901234567890.12345678901234567890123456789'),
    odd: [...decimals('1e40', 'NaN'), 0.1, '1.10'],
    stored: ['NaN'],
  },
  money: { sql: 'money', values: decimals('0', '12.34'), odd: decimals('-1.5', '1234567.89') },
  timestamp: {
    sql: 'timestamp(3)',
    values: DATES,
    odd: ODD_DATES,
    stored: ['infinity', '0044-03-15 12:00 BC'],
  },
  timestamptz: {
    sql: 'timestamptz(6)',
    values: DATES,
    odd: ODD_DATES,
    stored: ['-infinity', '2024-06-01 12:00:00.123456+05:45'],
  },
  date: { sql: 'date', values: DATES, odd: ODD_DATES, stored: ['infinity', '0044-03-15 BC'] },
  time: { sql: 'time(6)', values: DATES, stored: ['24:00', '12:00:00.123456'] },
  timetz: { sql: 'timetz(6)', values: DATES, stored: ['12:00+05:45', '00:30-08'] },
  json: { sql: 'json', values: JSONS, odd: ODD_JSONS, stored: STORED_JSONS },
  jsonb: { sql: 'jsonb', values: JSONS, odd: ODD_JSONS, stored: STORED_JSONS },
  bytea: {
    sql: 'bytea',
    values: [new Uint8Array(), Uint8Array.from({ length: 256 }, (_, i) => i), Buffer.from('\\x')],
    odd: [Uint8Array.of(1, 2, 3, 4).subarray(1, 3)],
  },
  size: { sql: '"Size"', values: ['small', 'large'], odd: ['medium'] },
};

/** Types that no model field can have, so that only raw SQL meets them. */
const EXPRESSIONS = [
  `'192.0.2.0/24'::cidr`,
  `'pg_class'::name`,
  `'a'::"char"`,
  `interval '1 day'`,
  `point(1, 2)`,
  `int4range(1, 5)`,
  `to_tsvector('simple', 'a b')`,
  `ROW(1, 'a')`,
  `ARRAY[[1, 2], [3, 4]]`,
  `pg_sleep(0)`,
  `count(*)`,
  `NULL`,
];

const databases = useDatabases(['bare', 'routed']);

@ConnectsTo({ shards: { one: { writing: 'routed' } } })
abstract class ShardRecord {}

const handler = new ConnectionHandler(
  new DatabaseConfigurations(
    { test: { routed: databases.settings('routed') } },
    { env: 'test', vars: {} },
  ),
);
const clients = {
  bare: new PrismaClient({ adapter: new PrismaPg({ connectionString: databases.url('bare') }) }),
  routed: createPrismaClient(handler, ShardRecord, PrismaClient),
};
type Side = keyof typeof clients;

beforeAll(async () => {
  const columns = Object.entries(COLUMNS).map(
    ([name, { sql }]) => `"${name}" ${sql}, "${name}List" ${sql}[]`,
  );
  for (const side of Object.keys(clients)) {
    await databases.query(
      side,
      `CREATE EXTENSION citext;
       CREATE TYPE "Size" AS ENUM ('small', 'very, large');
       CREATE TABLE samples (id int PRIMARY KEY, ${columns.join(', ')})`,
    );
  }
});
afterAll(() => Promise.all([clients.bare.$disconnect(), handler.close()]));

/** As text, which tells `1n` from `1`, `-0` from `0` and a Buffer from a Uint8Array. */
const show = (value: unknown) =>
  inspect(value, { depth: null, maxArrayLength: null, maxStringLength: null });

async function outcome(attempt: () => Promise<unknown>): Promise<string> {
  try {
    return show(await attempt());
  } catch (error) {
    const { name, code, message } = error as Error & { code?: string };
    // The lines before the last quote the caller's source.
    return `Failed: ${name} ${code} ${message.split('\n').at(-1)}`;
  }
}

/** All that one side answers and stores for a column, by step. */
async function transcript(side: Side, name: string, column: Column) {
  const prisma: PrismaClient = clients[side];
  const { sql, values, odd = [], stored = [] } = column;
  const list = `${name}List`;
  const steps: Record<string, string> = {};
  let id = 0;

  const step = async (label: string, attempt: () => Promise<unknown>) => {
    steps[`${label} (row ${id})`] = await outcome(attempt);
  };

  async function read(field: string): Promise<void> {
    const find = () => prisma.sample.findUnique({ where: { id }, select: { [field]: true } });
    await step('read', find);
    // These two send a prelude with the statement, which is another path to the server.
    await step('guarded read', () => connectedTo({ role: 'reading' }, find));
    await step('read in a transaction', () => transaction(find));
    await step('raw read', () =>
      prisma.$queryRawUnsafe(`SELECT "${field}" FROM samples WHERE id = $1`, id),
    );
  }

  async function write(label: string, field: string, type: string, value: unknown) {
    const select = { [field]: true };
    id++;
    await step(label, () => prisma.sample.create({ data: { id, [field]: value }, select }));
    await read(field);
    await step('filter', () => prisma.sample.count({ where: { [field]: { equals: value } } }));
    id++;
    await step('raw write', () =>
      prisma.$executeRawUnsafe(
        `INSERT INTO samples (id, "${field}") VALUES ($1, $2::${type})`,
        id,
        value,
      ),
    );
  }

  await databases.query(side, 'DELETE FROM samples');
  for (const value of values) await write('valid write', name, sql, value);
  for (const value of [null, ...odd]) await write('odd write', name, sql, value);
  for (const value of [[], values, odd]) await write('list write', list, `${sql}[]`, value);
  for (const text of [null, ...stored]) {
    await databases.query(
      side,
      `INSERT INTO samples (id, "${name}", "${list}") VALUES ($1, $2::${sql}, ARRAY[$2::${sql}])`,
      [++id, text],
    );
    await read(name);
    await read(list);
  }

  const rows = await databases.query(
    side,
    `SELECT id, "${name}"::text AS one, "${list}"::text AS list FROM samples ORDER BY id`,
  );
  return { steps, rows };
}

const onShard = <Result>(work: () => Promise<Result>) => connectedTo({ shard: 'one' }, work);

it('covers every field of the model', () => {
  const fields = Object.keys(COLUMNS).flatMap((name) => [name, `${name}List`]);

  expect(Object.keys(Prisma.SampleScalarFieldEnum)).toEqual(['id', ...fields]);
});

it.each(Object.entries(COLUMNS))(
  "reads and writes %s exactly as Prisma's adapter alone does",
  async (name, column) => {
    const bare = await transcript('bare', name, column);
    const routed = await onShard(() => transcript('routed', name, column));

    expect(routed).toEqual(bare);
    // Two sides that failed at everything would be equal too.
    const valid = Object.entries(bare.steps).filter(([label]) => label.startsWith('valid'));
    expect(valid.filter(([, answer]) => answer.startsWith('Failed'))).toEqual([]);
  },
);

it.each(EXPRESSIONS)('answers SELECT %s as the adapter alone does', async (expression) => {
  const select = (side: Side) =>
    outcome(() => clients[side].$queryRawUnsafe(`SELECT ${expression} AS value`));

  expect(await onShard(() => select('routed'))).toBe(await select('bare'));
});
