import { AsyncResource } from 'node:async_hooks';
import { describe, expect, it } from '@jest/globals';
import {
  Controller,
  Get,
  Module,
  Post,
  type MiddlewareConsumer,
  type ModuleMetadata,
} from '@nestjs/common';
import { APP_GUARD } from '@nestjs/core';
import {
  connectedTo,
  currentRole,
  currentShard,
  isPreventingWrites,
  whilePreventingWrites,
} from 'connects-to';
import { fromHeader, type ShardSelectorOptions } from 'connects-to/http';
import { ConnectsToModule, WithoutShard } from 'connects-to/nestjs';
import { LenientRecord, PLATFORMS, useApps } from './app';

const { shop, start, sql, place } = useApps();
const write = () => sql('INSERT INTO orders (id) VALUES (1)');

@Controller()
class Orders {
  @Get() root() {
    return place();
  }
  @Post('orders') add() {
    return write();
  }
  @Post('swap') swap() {
    return connectedTo({ shard: 'one' }, write);
  }
  @WithoutShard() @Get('state') state() {
    return `${currentShard()} ${currentRole()}`;
  }
  @Post('guarded') @WithoutShard() guarded() {
    return { prevented: isPreventingWrites() };
  }
}

@WithoutShard()
@Controller('admin')
class Admin {
  @Post() add() {
    return connectedTo({ shard: 'two' }, write);
  }
}

type Middleware = (request: unknown, response: unknown, next: (error?: unknown) => void) => void;

function metadata(
  selector: Partial<ShardSelectorOptions> = {},
  middleware?: Middleware,
): ModuleMetadata {
  @Module({})
  class Layer {
    configure(consumer: MiddlewareConsumer) {
      if (middleware) consumer.apply(middleware).forRoutes(Orders);
    }
  }
  const connects = ConnectsToModule.forRoot({
    configurations: shop.configurations(),
    shardSelector: { resolve: fromHeader('x-tenant'), for: LenientRecord, ...selector },
    databaseSelector: { secret: 'a secret that is long enough to sign with' },
  });
  return { imports: [{ module: Layer, global: true }, connects], controllers: [Orders, Admin] };
}

describe.each(PLATFORMS)('on %s', (platform) => {
  it.each([
    [undefined, 400],
    ['three', 404],
    ['(no tenant)', 404],
  ])("answers the tenant %s with %i, before the app's own guards", async (tenant, status) => {
    const guard = { provide: APP_GUARD, useValue: { canActivate: write } };
    const app = await start(platform, { ...metadata(), providers: [guard] });

    const answer = await app.ask('POST /orders', tenant);

    expect(answer.status).toBe(status);
    expect(answer.text).not.toMatch(/one|two/);
    expect(app.logged).toEqual([]);
    expect(await shop.rows()).toEqual([]);
  });

  it("keeps the app's middleware from the default shard, and gives it the tenant's", async () => {
    const audit: Middleware = (_, __, next) => void write().then(() => next(), next);
    const app = await start(platform, metadata({}, audit));

    expect((await app.ask('POST /guarded')).status).toBe(400);
    expect((await app.ask('POST /orders', 'three')).status).toBe(404);
    expect(await shop.rows()).toEqual([]);
    await app.ask('POST /guarded', 'two');
    expect(await shop.rows()).toEqual(['shard_two.orders#1']);
  });

  it('locks the shard, unless told not to', async () => {
    const locked = await start(platform, metadata());
    expect((await locked.ask('POST /swap', 'two')).status).toBe(500);
    expect(await shop.rows()).toEqual([]);

    const free = await start(platform, metadata({ lock: false }));
    await free.ask('POST /swap', 'two');
    expect(await shop.rows()).toEqual(['shard_one.orders#1']);
  });

  it.each([undefined, 'one', 'three'])(
    'runs @WithoutShard with no shard or lock for the tenant %s',
    async (tenant) => {
      const app = await start(platform, metadata({ for: undefined }));
      await app.handler.shardNames(LenientRecord);

      expect((await app.ask('GET /state', tenant)).text).toBe('undefined reading');
      await app.ask('POST /admin', tenant);
      expect(await shop.rows()).toEqual(['shard_two.orders#1']);
    },
  );

  it('keeps a block that middleware opened around a @WithoutShard route', async () => {
    const app = await start(
      platform,
      metadata({}, (_, __, next) => void whilePreventingWrites(next)),
    );

    expect((await app.ask('POST /guarded', 'two')).text).toBe('{"prevented":true}');
  });

  it('refuses a request whose context a middleware lost', async () => {
    const elsewhere = new AsyncResource('queue');
    const app = await start(
      platform,
      metadata({}, (_, __, next) => elsewhere.runInAsyncScope(next)),
    );

    expect((await app.ask('POST /orders', 'two')).status).toBe(500);
    expect(String(app.logged)).toContain('AsyncResource.bind');
    expect(await shop.rows()).toEqual([]);
  });

  it('fails a request whose resolver throws', async () => {
    const app = await start(
      platform,
      metadata({ resolve: () => Promise.reject(new Error('down')) }),
    );

    expect((await app.ask('POST /orders', 'two')).status).toBe(500);
    expect(await shop.rows()).toEqual([]);
  });

  it('covers routes under a global prefix, and those left out of it', async () => {
    const app = await start(platform, metadata(), (nest) =>
      nest.setGlobalPrefix('api', { exclude: ['orders'] }),
    );

    expect((await app.ask('GET /api', 'two')).text).toBe('shard_two');
    await app.ask('POST /orders', 'two');
    expect(await shop.rows()).toEqual(['shard_two.orders#1']);
  });

  it('lets a skipped request through', async () => {
    const app = await start(platform, metadata({ skip: ({ url }) => url === '/' }));

    expect((await app.ask('GET /')).status).toBe(200);
  });
});
