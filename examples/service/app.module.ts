import { Module, type DynamicModule } from '@nestjs/common';
import { TypeOrmModule } from '@nestjs/typeorm';
import { ConnectionHandler } from 'connects-to';
import { ConnectsToModule } from 'connects-to/nestjs';
import { createPrismaClient } from 'connects-to/prisma';
import { createDataSource } from 'connects-to/typeorm';
import { configurationsFor } from './configurations';
import { TenantRecord } from './connection-classes';
import { PrismaClient } from './generated/prisma/client';
import { NotesController } from './notes/notes.controller';
import { Order } from './orders/order.entity';
import { OrdersController } from './orders/orders.controller';
import { ReceiptQueue } from './orders/receipt-queue';
import { tenantNameOf } from './tenants/tenant-name';
import { Tenant } from './tenants/tenant.entity';
import { TenantsController } from './tenants/tenants.controller';
import { TenantsService } from './tenants/tenants.service';

@Module({
  imports: [TypeOrmModule.forFeature([Tenant, Order])],
  controllers: [TenantsController, OrdersController, NotesController],
  providers: [
    TenantsService,
    ReceiptQueue,
    {
      provide: PrismaClient,
      inject: [ConnectionHandler],
      useFactory: (handler: ConnectionHandler) =>
        createPrismaClient(handler, TenantRecord, PrismaClient),
    },
  ],
})
export class AppModule {
  static forVars(vars: NodeJS.ProcessEnv): DynamicModule {
    return { module: AppModule, imports: [routing(vars), typeOrm()] };
  }
}

function routing(vars: NodeJS.ProcessEnv): DynamicModule {
  return ConnectsToModule.forRoot({
    configurations: configurationsFor(vars),
    // The directory knows the key's shard. No key gets 400, and an unknown one 404.
    shardSelector: { resolve: (request) => ({ key: tenantNameOf(request) }) },
    databaseSelector: { secret: vars.TOKEN_SECRET, delay: Number(vars.TOKEN_DELAY ?? 2) },
  });
}

function typeOrm(): DynamicModule {
  let handler: ConnectionHandler;
  return TypeOrmModule.forRootAsync({
    inject: [ConnectionHandler],
    useFactory: (injected: ConnectionHandler) => {
      handler = injected;
      return { autoLoadEntities: true };
    },
    dataSourceFactory: async (options) =>
      createDataSource(handler, { entities: options?.entities }),
  });
}
