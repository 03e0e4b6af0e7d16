import { Readable } from 'node:stream';
import { expect, it } from '@jest/globals';
import { ConnectedTo, connectedTo, currentShard } from 'connects-to';
import {
  BehaviorSubject,
  defer,
  firstValueFrom,
  map,
  Observable,
  of,
  range,
  take,
  tap,
  throwError,
} from 'rxjs';

class Source {
  @ConnectedTo({ shard: 'two' }) give<T>(result: T): T {
    return result;
  }
  @ConnectedTo({ shard: 'two' }) async giveLater<T>(result: T): Promise<T> {
    return result;
  }
}

class Shards implements AsyncIterableIterator<string | undefined> {
  #left = 1;
  [Symbol.asyncIterator]() {
    return this;
  }
  async next() {
    return { done: this.#left-- === 0, value: currentShard() };
  }
}

async function collect<T>(iterable: AsyncIterable<T>): Promise<T[]> {
  const values: T[] = [];
  for await (const value of iterable) values.push(value);
  return values;
}

const source = new Source();
const shard$ = defer(() => of(currentShard()));

it("runs an Observable in the method's frame, and its subscriber in its own", async () => {
  for (const kept of [source.give(shard$), await source.giveLater(shard$)]) {
    const both = kept.pipe(map((inner) => [inner, currentShard()]));

    expect(await connectedTo({ shard: 'one' }, () => firstValueFrom(both))).toEqual(['two', 'one']);
  }
  expect(await firstValueFrom(shard$)).toBeUndefined();
});

it('passes on errors and unsubscription, even to a synchronous source', async () => {
  const seen: unknown[] = [];
  source
    .give(range(1, 5).pipe(tap((n) => seen.push(n))))
    .pipe(take(2))
    .subscribe();
  source
    .give(new Observable(() => () => seen.push('ended')))
    .subscribe()
    .unsubscribe();

  expect(seen).toEqual([1, 2, 'ended']);
  await expect(firstValueFrom(source.give(throwError(() => new Error('no'))))).rejects.toThrow(
    'no',
  );
});

it('runs async iterators and iterables in the frame, and leaves them unchanged for others', async () => {
  const iterable = {
    async *[Symbol.asyncIterator]() {
      yield currentShard();
    },
  };

  expect(await collect(source.give(new Shards()))).toEqual(['two']);
  expect(await collect(await source.giveLater(iterable[Symbol.asyncIterator]()))).toEqual(['two']);
  expect(await collect(source.give(iterable))).toEqual(['two']);
  expect(await collect(iterable)).toEqual([undefined]);
});

it('returns a Subject, a stream or a plain value as it is', () => {
  for (const value of [new BehaviorSubject(1), Readable.from([]), null, {}]) {
    expect(source.give(value)).toBe(value);
  }
});
