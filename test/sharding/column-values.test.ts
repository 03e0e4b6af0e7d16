import { describe, expect, it } from '@jest/globals';
import { ConfigurationError, type Key } from 'connects-to';
import { ORMS, useVisits, type Field } from './visits';

const { keyedBy, placed } = useVisits();

const UUID = '0190a1b2-c3d4-7e5f-8a6b-7c8d9e0f1a2b';
const NOON = new Date('2025-01-31T12:00:00.000Z');
const MIDNIGHT = new Date('2025-01-31T00:00:00.000Z');

/** Rows are stored where these keys put them, so no line here may ever change. */
const RELEASED: [Field, given: unknown, typeorm: Key | undefined, prisma: Key | undefined][] = [
  ['small', 3, 3, 3],
  ['small', ' +03 ', 3, undefined],
  ['big', 3, '3', 3],
  ['big', -3n, '-3', -3n],
  ['big', '09007199254740993', '9007199254740993', 9007199254740993n],
  ['amount', '+3.00', '3', 3n],
  ['word', 'Acme ', 'Acme ', 'Acme '],
  ['word', 42, '42', undefined],
  ['short', 'ab ', 'ab ', 'ab '],
  ['short', 'ab    ', 'ab  ', undefined],
  ['code', ' a  ', ' a', ' a'],
  ['name', 'ÄcMe', 'äcme', 'äcme'],
  ['uuid', UUID.toUpperCase(), UUID, UUID],
  ['uuid', `{${UUID.replaceAll('-', '')}}`, UUID, UUID],
  ['size', 'small', 'small', 'small'],
  ['region', 'n', 'n', undefined],
  ['region', 'north', undefined, 'north'],
  ['day', '2025-01-31', '2025-01-31', undefined],
  ['day', new Date(2025, 0, 31, 23), '2025-01-31', undefined],
  ['day', MIDNIGHT, undefined, MIDNIGHT],
  ['day', '2025-01-31T01:00:00+01:00', '2025-01-31', MIDNIGHT],
  ['local', NOON, NOON, NOON],
  ['instant', '2025-01-31T13:00:00.000000+01:00', NOON, NOON],
  ['second', NOON, NOON, NOON],
];

describe.each(ORMS)('%s', (orm) => {
  const cases = RELEASED.flatMap(([field, given, typeorm, prisma]) => {
    const key = orm === 'TypeORM' ? typeorm : prisma;
    return key === undefined ? [] : [[field, given, key] as const];
  });

  it.each(cases)('gives shardBy the released key of %s for %p', async (field, given, key) => {
    const seen = new Set<Key>();
    const visits = await keyedBy(field, (one: Key) => (seen.add(one), 'two'))[orm]();
    await visits.add(1, given);

    expect([...seen][0]).toEqual(key);
    expect(await placed()).toEqual([[], [1]]);
  });

  it.each<[Field, unknown]>([
    ['amount', '1e3'],
    ['big', '3.5'],
    ['uuid', 'acme'],
    ['second', new Date('2025-01-31T12:00:00.500Z')],
  ])('refuses a value that %s would not store as it is: %p', async (field, given) => {
    const visits = await keyedBy(field, () => 'two')[orm]();

    await expect(visits.add(1, given)).rejects.toThrow(ConfigurationError);
    await expect(visits.add(1, given)).rejects.toThrow(`Visit.${field}`);
    expect(await placed()).toEqual([[], []]);
  });
});
