const {
  ClsPluginTransactional,
  Propagation,
  Transactional,
  TransactionHost,
} = require('@nestjs-cls/transactional');
const { TransactionalAdapterTypeOrm } = require('@nestjs-cls/transactional-adapter-typeorm');
const { Global, Module } = require('@nestjs/common');
const { NestFactory } = require('@nestjs/core');
const { TerminusModule, TypeOrmHealthIndicator } = require('@nestjs/terminus');
const { afterCommit, connectedTo, ConnectionHandler, transaction } = require('connects-to');
const { ConnectsToHealthIndicator, ConnectsToModule } = require('connects-to/nestjs');
const { ClsModule } = require('nestjs-cls');
const { DataSource } = require('typeorm');
const { configurations, declined, newDataSource, Order } = require('./shop');

class DatabaseModule {}
Global()(DatabaseModule);
Module({
  providers: [{ provide: DataSource, inject: [ConnectionHandler], useFactory: newDataSource }],
  exports: [DataSource],
})(DatabaseModule);

const adapter = new TransactionalAdapterTypeOrm({ dataSourceToken: DataSource });

class AppModule {}
Module({
  imports: [
    ConnectsToModule.forRoot({ configurations }),
    DatabaseModule,
    ClsModule.forRoot({ plugins: [new ClsPluginTransactional({ adapter })] }),
    TerminusModule,
  ],
  providers: [ConnectsToHealthIndicator],
})(AppModule);

/** Calls `fn` as a method with the add-on's decorator. */
function theirs(fn, propagation = Propagation.Required) {
  const descriptor = { value: fn };
  Transactional(propagation)({}, 'method', descriptor);
  return descriptor.value();
}

module.exports = async () => {
  const app = await NestFactory.createApplicationContext(AppModule, { logger: ['error'] });
  const txHost = app.get(TransactionHost);
  const add = (id) => txHost.tx.save(Order, { id });
  const onOne = (fn) => connectedTo({ shard: 'one' }, fn);

  async function propagations() {
    await add(1);
    await theirs(() => add(2));
    await theirs(() => add(3), Propagation.Nested);
    await theirs(async () => {
      await add(4);
      await afterCommit(() => app.get(DataSource).manager.save(Order, { id: 5 }));
    }, Propagation.RequiresNew);
    await theirs(() => transaction(() => add(6)), Propagation.NotSupported);
    await declined(
      (fn) => theirs(fn, Propagation.RequiresNew),
      () => add(7),
    );
    await connectedTo({ shard: 'two' }, () => theirs(() => add(8), Propagation.RequiresNew));
    await add(9);
  }

  const scenarios = {
    theirsOutside: () => onOne(() => declined(theirs, propagations)),
    oursOutside: () => onOne(() => declined(transaction, propagations)),
    oursInside: () =>
      onOne(() => declined(theirs, () => transaction(() => add(1), { requiresNew: true }))),

    async health() {
      const terminus = await app.resolve(TypeOrmHealthIndicator);
      const ping = (key) => terminus.pingCheck(key, { timeout: 60_000 });
      return {
        ...(await ping('ping')),
        ...(await connectedTo({ shard: 'two' }, () => ping('pingOnTwo'))),
        ...(await app.get(ConnectsToHealthIndicator).check('ours')),
      };
    },
  };
  return { scenarios, close: () => app.close() };
};
