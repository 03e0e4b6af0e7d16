import { expect, it } from '@jest/globals';
import { mergeHere } from '../../src/sharding/across/sort-keys';

const ASCENDING = { expression: '', descending: false, nullsFirst: false };
const TIME = 'timestamp with time zone';

const order = (types: string[], ...keys: string[][]) =>
  mergeHere(
    keys.map((key, at) => [{ shard: `s${at}`, key }]),
    types.map(() => ASCENDING),
    types,
  )?.map(({ shard }) => shard);

it('compares instants to the microsecond, whatever the zone of each server', () => {
  const [late, early] = ['2024-01-01T00:00:00.00001+00:00', '2024-01-01T05:30:00.000002+05:30'];
  expect(order([TIME], [late], [early])).toEqual(['s1', 's0']);
});

it('leaves to a server only what the order hangs on', () => {
  expect(order(['integer', 'text'], ['10', 'a'], ['9', 'b'])).toEqual(['s1', 's0']);
  expect(order(['integer', 'text'], ['9', 'a'], ['9', 'b'])).toBeUndefined();
  expect(order([TIME], ['infinity'], ['2024-01-01T00:00:00+00:00'])).toBeUndefined();
});
