import { Controller, Get, Module, UseInterceptors } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { ConnectionHandler, ConnectsTo, DatabaseConfigurations } from 'connects-to';
import { fromHeader } from 'connects-to/http';
import type * as entry from 'connects-to/nestjs';
import { createPool } from 'connects-to/pg';

@ConnectsTo({ shards: { one: { writing: 'one' }, two: { writing: 'two' } } })
abstract class ShardRecord {}

/** Serves one request for each tenant, and gives the database that answered, or the status. */
export async function serve({
  ConnectedToInterceptor,
  ConnectsToModule,
}: Pick<typeof entry, 'ConnectedToInterceptor' | 'ConnectsToModule'>): Promise<string> {
  const resolve = fromHeader('x-tenant');

  @Controller()
  @UseInterceptors(new ConnectedToInterceptor({ shard: resolve }))
  class Places {
    constructor(private readonly handler: ConnectionHandler) {}

    @Get()
    async place(): Promise<string> {
      const sql = "SELECT split_part(current_database(), '_', 1) AS name";
      return (await createPool(this.handler, ShardRecord).query(sql)).rows[0].name;
    }
  }

  const test = JSON.parse(process.env.SHARDS as string);
  const configurations = new DatabaseConfigurations({ test }, { env: 'test' });
  const shardSelector = { resolve, for: ShardRecord };

  @Module({
    imports: [ConnectsToModule.forRoot({ configurations, shardSelector })],
    controllers: [Places],
  })
  class Root {}

  const app = await NestFactory.create(Root, { logger: false, abortOnError: false });
  await app.listen(0, '127.0.0.1');
  const answers: (string | number)[] = [];
  for (const tenant of ['one', 'two', 'three']) {
    const response = await fetch(await app.getUrl(), { headers: { 'x-tenant': tenant } });
    const text = await response.text();
    answers.push(response.ok ? text : response.status);
  }
  await app.close();
  return answers.join();
}
