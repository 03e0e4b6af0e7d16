import { expect, it } from '@jest/globals';
import { connectedTo, transaction } from 'connects-to';
import { createPool } from 'connects-to/pg';
import { useShop } from '../support/shop';

const { handler, ApplicationRecord } = useShop();

it('runs no statement after the server has refused the BEGIN of its transaction', async () => {
  const pool = createPool(handler, ApplicationRecord);
  const outcomes: unknown[] = [];
  const read = () =>
    pool.query('SELECT id FROM users').then(
      () => outcomes.push('ran'),
      (error: { code: string }) => outcomes.push(error.code),
    );

  // A standby refuses BEGIN ISOLATION LEVEL SERIALIZABLE, and stays outside any transaction.
  const work = connectedTo({ role: 'reading' }, () =>
    transaction(() => read().then(read), { isolation: 'serializable' }),
  );

  await expect(work).rejects.toMatchObject({ code: 'TRANSACTION_ABORTED' });
  expect(outcomes).toEqual(['0A000', 'TRANSACTION_ABORTED']);
});
