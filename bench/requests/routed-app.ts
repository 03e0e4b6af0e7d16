import type { DynamicModule } from '@nestjs/common';
import { TypeOrmModule } from '@nestjs/typeorm';
import { ConnectionHandler, ConnectsTo, DatabaseConfigurations } from 'connects-to';
import { fromHeader } from 'connects-to/http';
import { ConnectsToModule } from 'connects-to/nestjs';
import { createPrismaClient } from 'connects-to/prisma';
import { createDataSource } from 'connects-to/typeorm';
import { PrismaClient } from '../generated/shop/client';
import type { Setup } from '../suite';
import { ShardRecord } from '../suites/shop-entities';
import { ShopModule } from './shop.module';

ConnectsTo({
  shards: { one: { writing: 'one', reading: 'one_replica' }, two: { writing: 'two' } },
})(ShardRecord);

export function appModule({ url, poolSize }: Setup): DynamicModule {
  const database = { url, max_connections: poolSize };
  const bench = { one: database, one_replica: { ...database, replica: true }, two: database };
  let handler: ConnectionHandler;
  return {
    module: ShopModule,
    imports: [
      ConnectsToModule.forRoot({
        configurations: new DatabaseConfigurations({ bench }, { env: 'bench', vars: {} }),
        shardSelector: { resolve: fromHeader('x-tenant') },
        databaseSelector: { secret: 'a secret for the benchmark' },
      }),
      TypeOrmModule.forRootAsync({
        inject: [ConnectionHandler],
        useFactory: (injected: ConnectionHandler) => {
          handler = injected;
          return { autoLoadEntities: true };
        },
        dataSourceFactory: async (options) =>
          createDataSource(handler, { entities: options?.entities }),
      }),
    ],
    providers: [
      {
        provide: PrismaClient,
        inject: [ConnectionHandler],
        useFactory: (handler: ConnectionHandler) =>
          createPrismaClient(handler, ShardRecord, PrismaClient),
      },
    ],
  };
}
