import { beforeAll, beforeEach, describe, expect, it } from '@jest/globals';
import {
  connectedTo,
  ConnectsTo,
  CrossDatabaseError,
  NoShardSelectedError,
  ReadOnlyError,
  ShardSwapProhibitedError,
  WrongShardError,
  type Key,
} from 'connects-to';
import { recordQueries } from 'connects-to/testing';
import type { Shop } from '../support/shop';

type Route = { shard?: string; key?: Key; role?: string };

/** One keyed table, through an ORM's ordinary calls. */
export interface Notes {
  add(...rows: [id: number, tenant: number][]): PromiseLike<unknown>;
  ids(...tenants: number[]): Promise<number[]>;
  /** `(tenant = a AND id > 0) OR tenant = b`, or with no `b`, `OR id = 1`. */
  idsOfEither(a: number, b?: number): Promise<number[]>;
  count(...tenants: number[]): Promise<number>;
  update(tenants: number[], values: { text?: string; tenant?: number }): PromiseLike<unknown>;
  remove(...tenants: number[]): PromiseLike<unknown>;
  using(route: Route): Notes;
}

const SHARDS = ['primary', 'shard_one', 'shard_two'];

/** Tenants 0, 3, 6… live on `zero`, 1, 4, 7… on `one`, and the rest on `two`. */
export function keyedClass(isAsync: boolean) {
  const place = (key: Key) => ['zero', 'one', 'two'][Number(key) % 3]!;
  return ConnectsTo({
    shards: {
      zero: { writing: 'primary' },
      one: { writing: 'shard_one' },
      two: { writing: 'shard_two' },
    },
    shardBy: isAsync ? async (key: Key) => place(key) : place,
    shardKey: 'tenant',
  })(class Keyed {});
}

export function useNotes(shop: Shop) {
  const everywhere = (sql: string) => Promise.all(SHARDS.map((name) => shop.query(name, sql)));
  beforeAll(() =>
    everywhere(
      'CREATE TABLE notes (id int PRIMARY KEY, tenant int NOT NULL, text text, "parentId" int)',
    ),
  );
  beforeEach(() =>
    Promise.all(
      SHARDS.map((name, n) =>
        shop.query(name, `DELETE FROM notes; INSERT INTO notes VALUES (${n + 10}, ${n})`),
      ),
    ),
  );
  /** Each shard's rows, as `id:tenant`, and their text. */
  return async () =>
    (await everywhere('SELECT * FROM notes ORDER BY id')).map((rows) =>
      rows
        .map(({ id, tenant, text }) =>
          [id, tenant, text]
            .filter((one) => one !== null)
            .map(String)
            .join(':'),
        )
        .join(' '),
    );
}

export const UNTOUCHED = ['10:0', '11:1', '12:2'];

export function keysSuite(
  rows: () => Promise<string[]>,
  connect: (keyed: ReturnType<typeof keyedClass>) => Notes | Promise<Notes>,
) {
  describe.each([false, true])('with a shardBy that is async: %s', (isAsync) => {
    let notes: Notes;
    beforeAll(async () => {
      notes = await connect(keyedClass(isAsync));
    });
    const shardsOf = async (work: () => unknown) =>
      [...new Set((await recordQueries(work)).map(({ shard }) => String(shard)))].sort();

    it("finds a block's shard by its key", async () => {
      expect(
        await Promise.all([5, 4n, '3'].map((key) => connectedTo({ key }, () => notes.ids()))),
      ).toEqual([[12], [11], [10]]);
    });

    it('writes by the data, with no block', async () => {
      await notes.add([1, 1], [2, 4]);
      await notes.add([3, 2]);
      await notes.update([1], { text: 'x' });
      await notes.remove(2);

      expect(await rows()).toEqual(['10:0', '1:1:x 2:4 11:1:x', '']);
    });

    it('reads from just the shards that its keys name', async () => {
      expect([
        await notes.ids(1),
        await notes.ids(2, 1),
        await notes.idsOfEither(0, 2),
        await notes.count(0, 1),
      ]).toEqual([[11], [11, 12], [10, 12], 2]);
      expect(await shardsOf(() => notes.ids(1, 4))).toEqual(['one']);
      expect(await shardsOf(() => notes.count(1, 2))).toEqual(['one', 'two']);
    });

    it('refuses a read that names no key', async () => {
      await expect(notes.ids()).rejects.toThrow(NoShardSelectedError);
      await expect(notes.idsOfEither(1)).rejects.toThrow(NoShardSelectedError);
    });

    it('refuses a write that spans shards', async () => {
      await expect(notes.add([1, 1], [2, 2])).rejects.toThrow(CrossDatabaseError);
      await expect(notes.update([1, 2], { text: 'x' })).rejects.toThrow(CrossDatabaseError);
      await expect(notes.remove(1, 2)).rejects.toThrow(CrossDatabaseError);
      expect(await rows()).toEqual(UNTOUCHED);
    });

    it.each([{ shard: 'one' }, { key: 1 }])('refuses a key that contradicts %j', async (route) => {
      await connectedTo(route, async () => {
        await expect(notes.add([1, 2])).rejects.toThrow(WrongShardError);
        await expect(notes.ids(1, 2)).rejects.toThrow(WrongShardError);
        await expect(notes.remove(2)).rejects.toThrow(WrongShardError);
        expect(await notes.ids(4)).toEqual([]);
      });
      expect(await rows()).toEqual(UNTOUCHED);
    });

    it('admits only the key that is locked, and any key of a locked shard', async () => {
      const under = (key: number) => connectedTo({ key }, () => notes.ids());
      await connectedTo({ key: 1, lock: true }, async () => {
        expect(await connectedTo({ key: '1' }, () => notes.ids(1))).toEqual([11]);
        await expect(under(4)).rejects.toThrow(ShardSwapProhibitedError);
        await expect(notes.add([1, 4])).rejects.toThrow(WrongShardError);
        await expect(connectedTo({ shard: 'two' }, () => notes.ids())).rejects.toThrow(
          ShardSwapProhibitedError,
        );
      });
      await connectedTo({ shard: 'one', lock: true }, async () => {
        expect(await under(4)).toEqual([11]);
        await expect(under(2)).rejects.toThrow(ShardSwapProhibitedError);
      });
      await expect(connectedTo({ lock: true }, () => notes.ids(1))).rejects.toThrow(
        ShardSwapProhibitedError,
      );
    });

    it("never changes a row's key", async () => {
      await expect(notes.update([1], { tenant: 4 })).rejects.toThrow('key cannot change');
      await notes.update([1], { tenant: 1, text: 'same' });

      expect(await rows()).toEqual(['10:0', '11:1:same', '12:2']);
    });

    it('can be bound to a route, under which locks still hold', async () => {
      const two = notes.using({ shard: 'two' });

      expect([
        await two.ids(),
        await two.using({ key: 1 }).ids(),
        await connectedTo({ shard: 'one' }, () => two.ids()),
      ]).toEqual([[12], [11], [12]]);
      await expect(notes.using({ role: 'reading' }).using({ key: 2 }).add([1, 2])).rejects.toThrow(
        ReadOnlyError,
      );
      await expect(
        connectedTo({ shard: 'one', lock: true }, () => two.add([1, 2])),
      ).rejects.toThrow(ShardSwapProhibitedError);
      expect(await rows()).toEqual(UNTOUCHED);
    });
  });
}
