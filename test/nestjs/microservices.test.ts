import { afterAll, beforeAll, expect, it } from '@jest/globals';
import { Controller, UseInterceptors, type INestMicroservice } from '@nestjs/common';
import {
  ClientProxyFactory,
  EventPattern,
  MessagePattern,
  Transport,
  type ClientProxy,
} from '@nestjs/microservices';
import { Test } from '@nestjs/testing';
import { ConnectedTo, connectedTo, ConnectionHandler } from 'connects-to';
import { fromHeader } from 'connects-to/http';
import { ConnectedToInterceptor, ConnectsToModule } from 'connects-to/nestjs';
import { createPool } from 'connects-to/pg';
import { concatMap, firstValueFrom, of, toArray } from 'rxjs';
import { freePort } from '../cluster';
import { PLACE, useShop } from '../support/shop';
import { until } from '../support/until';
import { LenientRecord } from './app';

const shop = useShop();

interface Message {
  tenant?: string;
}

@Controller()
@UseInterceptors(new ConnectedToInterceptor({ shard: ({ tenant }: Message) => tenant }))
class Orders {
  private readonly pool: ReturnType<typeof createPool>;

  constructor(handler: ConnectionHandler) {
    this.pool = createPool(handler, LenientRecord);
  }

  @MessagePattern('add') async add() {
    return (await this.pool.query('INSERT INTO orders (id) VALUES (1)')).rowCount;
  }
  @EventPattern('added') async added(_message: unknown) {
    await this.add();
  }
  @MessagePattern('swap') swap() {
    return connectedTo({ shard: 'one' }, () => this.add());
  }
  @ConnectedTo({ role: 'reading' }) @MessagePattern('places') places() {
    return of(1, 2).pipe(
      concatMap(async () => (await this.pool.query(`SELECT ${PLACE}`)).rows[0].place),
    );
  }
}

let service: INestMicroservice;
let client: ClientProxy;
const send = (pattern: string, tenant?: string) =>
  firstValueFrom(client.send(pattern, { tenant }).pipe(toArray()));

beforeAll(async () => {
  const connects = ConnectsToModule.forRoot({
    configurations: shop.configurations(),
    shardSelector: { resolve: fromHeader('x-tenant') },
  });
  const module = await Test.createTestingModule({
    imports: [connects],
    controllers: [Orders],
  }).compile();
  const host = '127.0.0.1';
  const port = await freePort();
  service = module.createNestMicroservice({
    transport: Transport.TCP,
    options: { host, port },
    logger: false,
  });
  await service.listen();
  client = ClientProxyFactory.create({ transport: Transport.TCP, options: { host, port } });
});

afterAll(async () => {
  await client.close();
  await service.close();
});

it('routes messages that share a connection, each to its own shard', async () => {
  expect(await Promise.all([send('places', 'one'), send('places', 'two')])).toEqual([
    ['shard_one replica', 'shard_one replica'],
    ['shard_two', 'shard_two'],
  ]);
});

it('routes an event', async () => {
  client.emit('added', { tenant: 'two' });

  await until(async () => (await shop.rows()).length > 0);
  expect(await shop.rows()).toEqual(['shard_two.orders#1']);
});

it('gives each message a session of its own', async () => {
  await send('add', 'one');

  expect(await send('places', 'one')).toEqual(['shard_one replica', 'shard_one replica']);
});

it.each([
  ['add', undefined, 400, 'The request names no tenant.'],
  ['add', 'three', 404, 'There is no such tenant.'],
  ['swap', 'two', 500, 'Internal server error'],
])('answers %s for the tenant %s with %i', async (pattern, tenant, statusCode, message) => {
  await expect(send(pattern, tenant)).rejects.toEqual({ status: 'error', statusCode, message });
  expect(await shop.rows()).toEqual([]);
});
