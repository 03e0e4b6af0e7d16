import type { INestApplication } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { AppModule } from './app.module';

/** Starts the app on the databases that `vars` names. Without `PORT`, it takes a free one. */
export async function listen(vars: NodeJS.ProcessEnv): Promise<INestApplication> {
  const app = await NestFactory.create(AppModule.forVars(vars), { logger: ['warn', 'error'] });
  await app.listen(Number(vars.PORT ?? 0), '127.0.0.1');
  console.log(`Listening on ${await app.getUrl()}`);
  return app;
}
