import { expect, it } from '@jest/globals';
import {
  ConfigurationError,
  connectedTo,
  ConnectsTo,
  perContext,
  transaction,
  withSession,
  type ConnectedToOptions,
} from 'connects-to';

const shards = { one: { writing: 'shard_one' }, two: { writing: 'shard_two' } };
const [Orders, Events] = [ConnectsTo({ shards })(class {}), ConnectsTo({ shards })(class {})];
const current = perContext(() => ({}));

it('shares one value between blocks of a session that choose alike', async () => {
  await withSession(async () => {
    const inBlock = () => connectedTo({ key: 7n, role: 'reading', for: Orders }, current);

    expect(await inBlock()).toBe(await inBlock());
  });
});

it('makes another for each route, lock, transaction and session', async () => {
  const blocks: ConnectedToOptions[] = [
    { shard: 'one' },
    { shard: 'two' },
    { shard: 'one', lock: true },
    { shard: 'one', role: 'reading' },
    { shard: 'one', preventWrites: true },
    { shard: 'one', for: Orders },
    { shard: 'one', for: Events },
    { key: 1n },
    { key: 2n },
  ];
  const made = await withSession(() =>
    Promise.all([
      Promise.resolve(current()),
      transaction(current),
      transaction(current),
      withSession(current),
      ...blocks.map((options) => connectedTo(options, current)),
    ]),
  );

  expect(new Set(made).size).toBe(made.length);
});

it('keeps nothing outside every block, where no session would end', () => {
  expect(current()).not.toBe(current());
});

it('refuses a value in place of the function that makes it', () => {
  expect(() => perContext({} as never)).toThrow(ConfigurationError);
});
