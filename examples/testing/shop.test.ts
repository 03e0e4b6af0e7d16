import { afterAll, afterEach, beforeAll, beforeEach, expect, it } from '@jest/globals';
import { connectedTo, ConnectionHandler, DatabaseConfigurations, transaction } from 'connects-to';
import { beginSandbox, recordQueries, useWorkerDatabases, type Sandbox } from 'connects-to/testing';
import { createDataSource } from 'connects-to/typeorm';
import { useDatabases } from '../../test/support/databases';
import { Order, Product } from '../shop/typeorm/entities';

// An app calls loadConfigurations(). This example's servers are thrown away after the run.
const { settings, replicaSettings } = useDatabases(['shop', 'europe', 'america']);
const test = {
  primary: settings('shop'),
  primary_replica: replicaSettings('shop'),
  shard_europe: settings('europe'),
  shard_america: settings('america'),
};
const handler = new ConnectionHandler(new DatabaseConfigurations({ test }, { env: 'test' }));
const dataSource = createDataSource(handler, { entities: [Product, Order], synchronize: true });
const products = dataSource.getRepository(Product);
const orders = dataSource.getRepository(Order);

const catalogue = () => connectedTo({ role: 'reading' }, () => products.find());
const buy = (shard: string, customer: string) =>
  connectedTo({ shard }, () =>
    transaction(async () => {
      const { id } = await products.findOneByOrFail({ name: 'Teapot' });
      await orders.insert({ customer, productId: id });
    }),
  );

let sandbox: Sandbox;

beforeAll(async () => {
  await useWorkerDatabases(handler);
  await dataSource.initialize();
});
beforeEach(async () => {
  sandbox = beginSandbox(handler);
  await products.insert({ name: 'Teapot' });
});
afterEach(() => sandbox.rollback());
afterAll(() => handler.close());

it("reads the catalogue from the replica, which sees the test's rows", async () => {
  const queries = await recordQueries(async () => {
    expect(await catalogue()).toMatchObject([{ name: 'Teapot' }]);
  });

  expect(queries).toMatchObject([{ database: 'primary_replica', role: 'reading' }]);
});

it.each(['Ada', 'Grace'])(
  "puts %s's order on her shard, where no other test's is",
  async (name) => {
    const queries = await recordQueries(() => buy('europe', name));

    expect(queries.map(({ database }) => database)).toEqual(['primary', 'shard_europe']);
    expect(await connectedTo({ shard: 'europe' }, () => orders.find())).toMatchObject([
      { customer: name },
    ]);
  },
);
