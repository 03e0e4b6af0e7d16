import { connectedTo, transaction } from 'connects-to';
import { Client } from 'pg';
import type { DataSource } from 'typeorm';
import { heading, went } from './narration';
import type { Clients } from './prisma/clients';
import type { Servers } from './servers/servers';
import { Order } from './typeorm/entities';

class CardDeclined extends Error {}

export async function transactionTour(
  dataSource: DataSource,
  { region }: Clients,
  servers: Servers,
): Promise<void> {
  const orders = dataSource.getRepository(Order);

  async function orderWithBoth(customer: string): Promise<void> {
    await orders.save({ customer, productId: 1 });
    await region.order.create({ data: { customer, productId: 2 } });
  }

  heading('One transaction, both ORMs');
  await connectedTo({ shard: 'europe' }, async () => {
    await transaction(() => orderWithBoth('Emmy'));
    went('europe: an order by each ORM, then commit', await ordersOf('Emmy', servers));

    try {
      await transaction(async () => {
        await orderWithBoth('Kurt');
        throw new CardDeclined();
      });
    } catch (error) {
      if (!(error instanceof CardDeclined)) throw error;
    }
    went('europe: an order by each ORM, then throw', await ordersOf('Kurt', servers));
  });
}

/** Counts on a connection that the library knows nothing of. */
async function ordersOf(customer: string, { ports }: Servers): Promise<string> {
  const client = new Client(`postgres://postgres@127.0.0.1:${ports.EUROPE_PORT}/shop_europe`);
  await client.connect();
  try {
    const { rows } = await client.query('SELECT id FROM orders WHERE customer = $1', [customer]);
    return `${rows.length} orders in shop_europe`;
  } finally {
    await client.end();
  }
}
