import { afterAll, beforeAll, expect, it } from '@jest/globals';
import { ConnectionHandler, ConnectsTo, DatabaseConfigurations } from 'connects-to';
import { acrossShards, createPrismaClient } from 'connects-to/prisma';
import { collect } from '../sharding/ledger';
import { useDatabases } from '../support/databases';
import { PrismaClient } from './generated/column-types/client';

const UUID = '0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11';
const MOMENTS = ['2020-01-01 10:00', '1960-01-01', '2020-01-01 10:00:00.001'];

/** Each field's type, and three values of it. */
const COLUMNS: Record<string, [type: string, ...values: string[]]> = {
  char: ['char(4)', 'a', 'b ', 'ab'],
  varchar: ['varchar(8)', 'a ', 'a', 'b'],
  citext: ['citext', 'a', 'B', 'c'],
  bit: ['bit(4)', '0001', '1000', '0100'],
  uuid: ['uuid', `a${UUID}`, `1${UUID}`, `f${UUID}`],
  inet: ['inet', '192.0.2.10', '192.0.2.9', '192.0.2.0/24'],
  smallint: ['smallint', '1', '32767', '3'],
  real: ['real', '0.1', '0.7', '-3'],
  money: ['money', '1.5', '10', '9.25'],
  timestamp: ['timestamp(3)', ...MOMENTS],
  date: ['date', '2020-01-01', '1999-01-01', '2021-01-01'],
  time: ['time', '10:00', '09:00', '23:00:00.001'],
  timetz: ['timetz', '10:00+02', '09:00+00', '23:00-01'],
  jsonb: ['jsonb', '{"a": 1}', '2', '[1]'],
  bytea: ['bytea', '\\x00', '\\x5c22', '\\xff'],
  size: ['"Size"', 'small', 'very, large', 'small'],
};
const HAVE_EXTREMES = ['char', 'varchar', 'citext', 'inet', 'money', 'timestamp', 'time', 'size'];
const ROWS_OF = { whole: 'true', one: 'id % 3 = 0', two: 'id % 3 > 0' };

const { settings, query } = useDatabases(Object.keys(ROWS_OF));
const test = Object.fromEntries(Object.keys(ROWS_OF).map((name) => [name, settings(name)]));
const handler = new ConnectionHandler(
  new DatabaseConfigurations({ test }, { env: 'test', vars: {} }),
);

@ConnectsTo({ database: { writing: 'whole' } })
abstract class Whole {}

@ConnectsTo({ shards: { one: { writing: 'one' }, two: { writing: 'two' } } })
abstract class Sharded {}

const whole = createPrismaClient(handler, Whole, PrismaClient).sample;
const across = acrossShards(createPrismaClient(handler, Sharded, PrismaClient)).sample;

beforeAll(async () => {
  const columns = Object.entries(COLUMNS).map(
    ([name, [type, ...values]]) =>
      `(ARRAY['${values.join("', '")}'])[id % 4]::${type} AS "${name}"`,
  );
  for (const [name, condition] of Object.entries(ROWS_OF)) {
    await query(
      name,
      `CREATE EXTENSION citext; CREATE TYPE "Size" AS ENUM ('small', 'very, large');
       CREATE TABLE samples AS SELECT id, ${columns.join(', ')} FROM generate_series(1, 13) AS id WHERE ${condition}`,
    );
  }
});
afterAll(() => handler.close());

it.each(Object.keys(COLUMNS))('orders and groups by %s as one database does', async (field) => {
  const find = {
    select: { id: true, [field]: true },
    orderBy: [{ [field]: 'desc' }, { id: 'asc' }],
  } as never;
  expect(await collect(across.iterate(find, { batchSize: 2 }))).toEqual(await whole.findMany(find));

  const extremes = HAVE_EXTREMES.includes(field) && { _min: { [field]: true } };
  const groups = { by: [field], _count: true, ...extremes, orderBy: { [field]: 'asc' } } as never;
  expect(await across.groupBy(groups)).toEqual(await whole.groupBy(groups));
});
