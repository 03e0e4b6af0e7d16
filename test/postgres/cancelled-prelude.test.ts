import { expect, it } from '@jest/globals';
import { connectedTo, ConnectsToError, transaction } from 'connects-to';
import { createPool } from 'connects-to/pg';
import { gate } from '../support/gate';
import { useShop } from '../support/shop';

const shop = useShop();
const { handler, ShardRecord } = shop;
const pool = createPool(handler, ShardRecord);
const add = (id: number) => pool.query('INSERT INTO orders (id) VALUES ($1)', [id]);
const outcomeOf = (work: Promise<unknown>) =>
  work.then(
    () => 'ran',
    (error: unknown) => error,
  );

/** Makes a statement on the shard `one` whose signal has fired before it can be sent. */
async function cancelBeforeSending(): Promise<unknown> {
  const controller = new AbortController();
  const done = gate();
  let outcome: unknown;
  const work = async () => {
    controller.abort();
    outcome = await outcomeOf(add(2));
    done.open();
  };
  const options = { signal: controller.signal, concurrency: 1 };
  await outcomeOf(handler.connectedToAllShards(ShardRecord, work, options));
  await done.opened;
  return outcome;
}

it('runs nothing in a savepoint whose SAVEPOINT was cancelled with its first statement', async () => {
  const seen: Record<string, unknown> = {};

  seen.transaction = await outcomeOf(
    connectedTo({ shard: 'one' }, () =>
      transaction(async () => {
        await add(1);
        await transaction(async () => {
          seen.cancelled = await cancelBeforeSending();
          seen.next = await outcomeOf(add(3));
        });
      }),
    ),
  );

  expect(seen).toEqual({
    cancelled: expect.objectContaining({ code: 'CANCELLED' }),
    next: expect.any(ConnectsToError),
    transaction: expect.any(ConnectsToError),
  });
  expect(await shop.rows()).toEqual([]);
});
