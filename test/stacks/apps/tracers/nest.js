// NestJS with TypeORM. Decorators are called, since this is plain JavaScript.
const agent = require('./agents');
require('reflect-metadata');
const { Controller, Get, Module, Post } = require('@nestjs/common');
const { NestFactory } = require('@nestjs/core');
const { InjectRepository, TypeOrmModule } = require('@nestjs/typeorm');
const { connectedTo, ConnectionHandler, transaction } = require('connects-to');
const { ConnectsToModule } = require('connects-to/nestjs');
const { createDataSource } = require('connects-to/typeorm');
const { AppRecord, configurations, Item } = require('./databases');

class ItemsController {
  constructor(items) {
    this.items = items;
  }

  list() {
    return connectedTo({ role: 'reading' }, () => this.items.findBy({ id: 0 }));
  }

  create() {
    return transaction(() => this.items.insert({ id: 1 })).then(() => ({ id: 1 }));
  }
}
const { prototype } = ItemsController;
Get()(prototype, 'list', Object.getOwnPropertyDescriptor(prototype, 'list'));
Post()(prototype, 'create', Object.getOwnPropertyDescriptor(prototype, 'create'));
InjectRepository(Item)(ItemsController, undefined, 0);
Controller('items')(ItemsController);

class AppModule {}
Module({
  imports: [
    ConnectsToModule.forRoot({ configurations }),
    TypeOrmModule.forRootAsync({
      inject: [ConnectionHandler],
      useFactory: (handler) => ({ handler, entities: [Item], defaultClass: AppRecord }),
      dataSourceFactory: async ({ handler, ...options }) => createDataSource(handler, options),
    }),
    TypeOrmModule.forFeature([Item]),
  ],
  controllers: [ItemsController],
})(AppModule);

async function main() {
  const app = await NestFactory.create(AppModule, { logger: ['error'] });
  await app.listen(0, '127.0.0.1');
  const url = `${await app.getUrl()}/items`;
  const ask = async (method) => await (await fetch(url, { method })).json();
  const [listed, created] = await Promise.all([ask('GET'), ask('POST')]);
  await app.close();
  process.send({ answers: { listed, created }, spans: agent.spans() }, () => process.exit());
}

void main();
