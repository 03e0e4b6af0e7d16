import { expect, it } from '@jest/globals';
import { createPool } from 'connects-to/pg';
import { Query, type Connection } from 'pg';
import { useShop } from '../support/shop';

const shop = useShop();

/** A submittable writes to the wire by itself, so no reading of its `text` can find this BEGIN. */
class LeavesTransactionOpen extends Query {
  override submit = (connection: Connection) =>
    connection.query('BEGIN; INSERT INTO users (id) VALUES (1)');
}

it('does not reuse a connection that comes back inside a transaction', async () => {
  const pool = createPool(shop.newHandler({ maxConnections: 1 }), shop.ApplicationRecord);
  const client = await pool.connect();
  await new Promise((resolve, reject) => {
    client.query(new LeavesTransactionOpen('SELECT 1')).on('end', resolve).on('error', reject);
  });
  client.release();

  await pool.query('INSERT INTO users (id) VALUES (2)');

  expect(await shop.rows()).toEqual(['primary.users#2']);
});
