import type { Server, ServerResponse } from 'node:http';
import type { INestApplication } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { AppModule } from './app.module';

/** Above the minute for which proxies commonly keep an idle connection. */
const KEEP_ALIVE_MS = 75_000;

/** Starts the app on the databases that `vars` names. Without `PORT`, it takes a free one. */
export async function listen(vars: NodeJS.ProcessEnv): Promise<INestApplication> {
  const app = await NestFactory.create(AppModule.forVars(vars), { logger: ['warn', 'error'] });
  keepAlive(app.getHttpServer() as Server);
  await app.listen(Number(vars.PORT ?? 0), '127.0.0.1');
  console.log(`Listening on ${await app.getUrl()}`);
  return app;
}

/** Node closes an idle socket after 5 s, just when a busy client may be sending on it. */
function keepAlive(server: Server): void {
  server.keepAliveTimeout = KEEP_ALIVE_MS;
  // A socket that falls idle during a shutdown would otherwise hold it up for as long.
  server.on('request', (_, response: ServerResponse) =>
    response.once('close', () => {
      if (!server.listening) server.closeIdleConnections();
    }),
  );
}
