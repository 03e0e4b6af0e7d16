import { describe, expect, it } from '@jest/globals';
import {
  Body,
  Controller,
  Get,
  Inject,
  Injectable,
  Module,
  Post,
  type ModuleMetadata,
} from '@nestjs/common';
import { Test } from '@nestjs/testing';
import { InjectRepository, TypeOrmModule } from '@nestjs/typeorm';
import {
  captureContext,
  ConfigurationError,
  connectedTo,
  ConnectionHandler,
  DatabaseConfigurations,
  type ConnectedToOptions,
} from 'connects-to';
import { fromHeader } from 'connects-to/http';
import { ConnectsToModule, type ConnectsToModuleOptions } from 'connects-to/nestjs';
import { createPrismaClient } from 'connects-to/prisma';
import { createDataSource, type RoutedDataSourceOptions } from 'connects-to/typeorm';
import { Entity, PrimaryColumn, Repository } from 'typeorm';
import { PrismaClient } from '../prisma/generated/shard/client';
import { gate } from '../support/gate';
import { PLACE, WRITERS } from '../support/shop';
import { until } from '../support/until';
import { PLATFORMS, useApps } from './app';

const { shop, start } = useApps();

@Entity('orders')
class Order extends shop.ShardRecord {
  @PrimaryColumn() id!: number;
}

@Injectable()
class Orders {
  static made = 0;

  constructor(
    @InjectRepository(Order) readonly typeorm: Repository<Order>,
    @Inject('prisma') readonly prisma: PrismaClient,
  ) {
    Orders.made++;
  }

  async places(): Promise<string[]> {
    const rows = await Promise.all([
      this.typeorm.query<{ place: string }[]>(`SELECT ${PLACE}`),
      this.prisma.$queryRawUnsafe<{ place: string }[]>(`SELECT ${PLACE}`),
    ]);
    return rows.flat().map(({ place }) => place);
  }
}

let [entered, released] = [gate(), gate()];

@Controller()
class OrdersController {
  constructor(private readonly orders: Orders) {}

  @Get('places')
  async places() {
    return (await this.orders.places()).join();
  }

  @Post('orders')
  async add(@Body('id') id: number) {
    await this.orders.typeorm.insert({ id });
    await this.orders.prisma.order.create({ data: { id: id + 100 } });
    return captureContext();
  }

  @Post('slow')
  async slow() {
    entered.open();
    await released.opened;
    await this.add(1);
  }
}

@Module({
  imports: [TypeOrmModule.forFeature([Order])],
  controllers: [OrdersController],
  providers: [
    Orders,
    {
      provide: 'prisma',
      inject: [ConnectionHandler],
      useFactory: (handler: ConnectionHandler) =>
        createPrismaClient(handler, shop.ShardRecord, PrismaClient),
    },
  ],
})
class OrdersModule {}

@Module({})
class SettingsModule {}

/** Its replicas are another database, named `primary`, which never gets the shard's writes. */
function neverCaughtUp() {
  const behind = { ...shop.settings('primary'), replica: true };
  const writers = Object.fromEntries(WRITERS.map((name) => [name, shop.settings(name)]));
  const test = { ...writers, shard_one_a: behind, shard_one_b: behind };
  return new DatabaseConfigurations({ test }, { env: 'test', vars: {} });
}

const metadata = (useValue = shop.configurations()): ModuleMetadata => ({
  imports: [
    ConnectsToModule.forRootAsync({
      imports: [
        {
          module: SettingsModule,
          providers: [{ provide: DatabaseConfigurations, useValue }],
          exports: [DatabaseConfigurations],
        },
      ],
      inject: [DatabaseConfigurations],
      useFactory: async (configurations: DatabaseConfigurations) => ({
        configurations,
        shardSelector: { resolve: fromHeader('x-tenant') },
        databaseSelector: { secret: 'a secret that is long enough to sign with', delay: 600 },
      }),
    }),
    TypeOrmModule.forRootAsync({
      inject: [ConnectionHandler],
      useFactory: (handler: ConnectionHandler) => ({ autoLoadEntities: true, handler }),
      dataSourceFactory: async (given) => {
        const { handler, ...options } = given as RoutedDataSourceOptions & {
          handler: ConnectionHandler;
        };
        return createDataSource(handler, options);
      },
    }),
    OrdersModule,
  ],
});

async function connections(): Promise<number> {
  const names = WRITERS.map((name) => shop.settings(name).database);
  const sql = `SELECT 1 FROM pg_stat_activity
    WHERE datname = ANY($1) AND backend_type = 'client backend' AND pid <> pg_backend_pid()`;
  return (await shop.query('primary', sql, [names])).length;
}

describe.each(PLATFORMS)('on %s', (platform) => {
  it("writes each of many tenants' requests to its own shard, with providers made once", async () => {
    Orders.made = 0;
    const app = await start(platform, metadata());
    const ids = Array.from({ length: 20 }, (_, id) => id);

    await Promise.all(
      ids.map((id) => app.ask('POST /orders', id % 2 ? 'one' : 'two', { body: { id } })),
    );

    const all = [...ids, ...ids.map((id) => id + 100)];
    expect(await shop.ids('shard_one', 'orders')).toEqual(all.filter((id) => id % 2));
    expect(await shop.ids('shard_two', 'orders')).toEqual(all.filter((id) => !(id % 2)));
    expect(await shop.ids('primary', 'orders')).toEqual([]);
    expect(Orders.made).toBe(1);
  });

  it('sends a GET to a replica, except for the client that has just written', async () => {
    const app = await start(platform, metadata(neverCaughtUp()));
    const { headers } = await app.ask('POST /orders', 'one', { body: { id: 1 } });
    const [cookie] = headers.getSetCookie().join().split(';');

    const writer = await app.ask('GET /places', 'one', { headers: { cookie } });
    const stranger = await app.ask('GET /places', 'one');

    expect(writer.text).toBe('shard_one,shard_one');
    expect(stranger.text).toBe('primary,primary');
    expect(stranger.headers.getSetCookie()).toEqual([]);
  });

  it('lets a job go on in the shard, and after the writes, of a request', async () => {
    const app = await start(platform, metadata(neverCaughtUp()));
    const { text } = await app.ask('POST /orders', 'one', { body: { id: 1 } });

    const job = { ...(JSON.parse(text) as ConnectedToOptions), role: 'reading' };
    const places = await connectedTo(job, () => app.nest.get(Orders).places());

    expect(places).toEqual(['shard_one', 'shard_one']);
  });

  it('finishes a request under way at shutdown, and leaves no connection', async () => {
    [entered, released] = [gate(), gate()];
    const app = await start(platform, metadata());
    await app.ask('GET /places', 'two');
    expect(await connections()).toBeGreaterThan(0);
    const slow = app.ask('POST /slow', 'two');
    await entered.opened;

    const closed = app.nest.close();
    await until(() => !app.nest.getHttpServer().listening);
    released.open();

    expect((await slow).status).toBe(201);
    await closed;
    expect(await shop.rows()).toEqual(['shard_two.orders#1', 'shard_two.orders#101']);
    await until(async () => (await connections()) === 0);
  });
});

it.each([
  [{ configurations: {} }, 'loadConfigurations()'],
  [{ shardSelectors: {} }, 'no option "shardSelectors"'],
  [{ shardSelector: {} }, 'needs resolve'],
  [{ databaseSelector: {} }, 'secret'],
])('does not start with %j', async (wrong, cure) => {
  const options = { configurations: shop.configurations(), ...wrong } as ConnectsToModuleOptions;
  const compiled = Test.createTestingModule({
    imports: [ConnectsToModule.forRoot(options)],
  }).compile();

  await expect(compiled).rejects.toThrow(ConfigurationError);
  await expect(compiled).rejects.toThrow(cure);
});
