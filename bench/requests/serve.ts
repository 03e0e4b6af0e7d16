import type { Server } from 'node:http';
import type { AddressInfo } from 'node:net';
import type { DynamicModule } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { takeOwnCores } from '../cores';
import type { Setup } from '../suite';
import { ownUsage } from '../usage';

async function serve(name: string, setup: Setup): Promise<void> {
  // Only one is loaded, so that the bare app never meets the library's AsyncLocalStorage.
  const { appModule } = (await import(`./${name}-app`)) as {
    appModule: (setup: Setup) => DynamicModule;
  };
  const app = await NestFactory.create(appModule(setup), { logger: ['warn', 'error'] });
  const server = app.getHttpServer() as Server;
  // Node's default would close the connections while the other contenders take their turns.
  server.keepAliveTimeout = 0;
  await app.listen(0, '127.0.0.1');

  process.on('message', () => process.send?.(ownUsage()));
  process.send?.((server.address() as AddressInfo).port);
}

process.on('disconnect', () => process.exit());
takeOwnCores();
const [name = '', setup = ''] = process.argv.slice(2);
void serve(name, JSON.parse(setup) as Setup);
