import { connectedTo } from 'connects-to';
import type { DataSource } from 'typeorm';
import { heading, refused, went } from '../narration';
import type { Servers } from '../servers/servers';
import { Order, Product } from './entities';

export async function typeormTour(dataSource: DataSource, servers: Servers): Promise<void> {
  // Made once, and routed on every call.
  const products = dataSource.getRepository(Product);
  const orders = dataSource.getRepository(Order);

  heading('TypeORM: roles');
  const teapot = await products.save({ name: 'Teapot' });
  went('add a product', teapot.writtenOn);
  await servers.caughtUp();

  const findTeapot = () => products.findOneByOrFail({ id: teapot.id });
  went('find it', (await findTeapot()).readOn);
  await connectedTo({ role: 'reading' }, async () => {
    went('reading: find it', (await findTeapot()).readOn);
    await refused('reading: add a product', () => products.insert({ name: 'Kettle' }));
  });

  heading('TypeORM: shards');
  const orderFor = (customer: string) => orders.save({ customer, productId: teapot.id });
  const ada = await connectedTo({ shard: 'europe' }, () => orderFor('Ada'));
  went("europe: place Ada's order", ada.writtenOn);
  const grace = await connectedTo({ shard: 'america' }, () => orderFor('Grace'));
  went("america: place Grace's order", grace.writtenOn);

  await connectedTo({ shard: 'europe' }, async () => {
    for (const order of await orders.find()) {
      went(`europe: list orders, finding ${order.customer}'s`, order.readOn);
    }
    went('europe: find the product, which is global', (await findTeapot()).readOn);
  });
  await refused('no shard: list orders', () => orders.find());

  heading('TypeORM: guards');
  await connectedTo({ shard: 'europe', lock: true }, () =>
    refused('locked to europe: switch to america', () =>
      connectedTo({ shard: 'america' }, () => orders.find()),
    ),
  );

  const european = await connectedTo({ shard: 'europe' }, () =>
    orders.findOneByOrFail({ customer: 'Ada' }),
  );
  await connectedTo({ shard: 'america' }, async () => {
    await refused('america: save an order from europe', () => orders.save(european));
    await refused('america: join orders to products', () =>
      orders.createQueryBuilder('o').innerJoin(Product, 'p', 'p.id = o.productId').getMany(),
    );
  });
}
