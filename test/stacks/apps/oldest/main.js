require('reflect-metadata');
const { Module } = require('@nestjs/common');
const { NestFactory } = require('@nestjs/core');
const {
  connectedTo,
  ConnectionHandler,
  ConnectsTo,
  DatabaseConfigurations,
  transaction,
} = require('connects-to');
const { ConnectsToModule } = require('connects-to/nestjs');
const { createPrismaClient } = require('connects-to/prisma');
const { collectMetrics } = require('connects-to/telemetry');
const { createDataSource } = require('connects-to/typeorm');
const { register } = require('prom-client');
const { EntitySchema } = require('typeorm');
const { PrismaClient } = require(process.argv[2]);

class ShardRecord {}
ConnectsTo({ shards: { one: { writing: 'shard_one' }, two: { writing: 'shard_two' } } })(
  ShardRecord,
);
const Order = new EntitySchema({ name: 'orders', columns: { id: { type: 'int', primary: true } } });

const test = JSON.parse(process.env.DATABASES);
const configurations = new DatabaseConfigurations({ test }, { env: 'test' });
class AppModule {}
Module({ imports: [ConnectsToModule.forRoot({ configurations })] })(AppModule);

async function addOrders(handler) {
  collectMetrics(handler);
  const prisma = createPrismaClient(handler, ShardRecord, PrismaClient);
  const dataSource = createDataSource(handler, { entities: [Order], defaultClass: ShardRecord });
  const orders = (await dataSource.initialize()).getRepository(Order);
  await connectedTo({ shard: 'one' }, () => prisma.order.create({ data: { id: 1 } }));
  await connectedTo({ shard: 'two' }, () =>
    transaction(async () => {
      await orders.save({ id: 2 });
      await prisma.order.create({ data: { id: 3 } });
    }),
  );
  return register.metrics();
}

void NestFactory.createApplicationContext(AppModule, { logger: ['error'] }).then(async (app) => {
  console.log(await addOrders(app.get(ConnectionHandler)).catch(String));
  await app.close();
});
