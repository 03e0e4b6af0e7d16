import { DataSource } from 'typeorm';
import type { Operation, Setup, Suite } from '../suite';
import { Customer, entities, Order, ShardRecord, Visit } from './shop-entities';
import { CUSTOMERS, prepare, reset, WORKLOADS, type ShopWorkload } from './shop-tables';

function operations(dataSource: DataSource, around: (operation: Operation) => Operation) {
  const customers = dataSource.getRepository(Customer);
  const orders = dataSource.getRepository(Order);
  const visits = dataSource.getRepository(Visit);
  return {
    'read by key': around((n) => customers.findOneByOrFail({ id: n % CUSTOMERS })),
    '20-row join': around((n) =>
      orders.find({ where: { customer: { id: n % CUSTOMERS } }, relations: { customer: true } }),
    ),
    insert: around((n) => visits.insert({ customerId: n % CUSTOMERS })),
    'short transaction': around((n) =>
      dataSource.transaction(async (manager) => {
        const { id } = await manager.findOneByOrFail(Customer, { id: n % CUSTOMERS });
        await manager.insert(Visit, { customerId: id });
      }),
    ),
  };
}

async function bare({ url, poolSize }: Setup) {
  const dataSource = new DataSource({
    type: 'postgres',
    url,
    entities,
    poolSize,
    // pg's default would close the connections while the other contenders take their turns.
    extra: { idleTimeoutMillis: 0 },
  });
  return operations(await dataSource.initialize(), (operation) => operation);
}

async function routed({ url, poolSize }: Setup) {
  const { connectedTo, ConnectionHandler, ConnectsTo, DatabaseConfigurations } =
    await import('connects-to');
  const { createDataSource } = await import('connects-to/typeorm');

  ConnectsTo({ shards: { one: { writing: 'one' }, two: { writing: 'two' } } })(ShardRecord);
  const database = { url, max_connections: poolSize };
  const handler = new ConnectionHandler(
    new DatabaseConfigurations(
      { bench: { one: database, two: database } },
      { env: 'bench', vars: {} },
    ),
  );
  const dataSource = await createDataSource(handler, { entities }).initialize();
  // A block for each operation is the worst case: an app opens one for a whole request.
  return operations(
    dataSource,
    (operation) => (n) => connectedTo({ shard: 'one' }, () => operation(n)),
  );
}

export const suite: Suite<ShopWorkload> = {
  workloads: WORKLOADS,
  contenders: { bare, routed },
  baseline: 'bare',
  prepare,
  reset,
};
