import { expect, it } from '@jest/globals';
import { Controller, Get, Query } from '@nestjs/common';
import { HealthCheckService, TerminusModule, type HealthCheckResult } from '@nestjs/terminus';
import { DatabaseConfigurations } from 'connects-to';
import {
  ConnectsToHealthIndicator,
  ConnectsToModule,
  type HealthCheckOptions,
} from 'connects-to/nestjs';
import { freePort } from '../cluster';
import { useApps } from '../nestjs/app';

const { shop, start } = useApps();

@Controller('health')
class HealthController {
  constructor(
    private readonly health: HealthCheckService,
    private readonly databases: ConnectsToHealthIndicator,
  ) {}

  @Get()
  check(@Query('require') require: HealthCheckOptions['require']): Promise<HealthCheckResult> {
    return this.health.check([() => this.databases.check('databases', { require })]);
  }
}

it.each([
  ['replica', '', 200],
  ['replica', '?require=all', 503],
  ['writer', '', 503],
  ['writer', '?require=any', 200],
])('with a dead %s, answers /health%s with %i and names no host', async (dead, search, status) => {
  const other = {
    ...shop.settings('primary'),
    port: await freePort(),
    replica: dead === 'replica',
  };
  const test = { primary: shop.settings('primary'), other };
  const configurations = new DatabaseConfigurations({ test }, { env: 'test', vars: {} });
  const app = await start('Express', {
    imports: [TerminusModule, ConnectsToModule.forRoot({ configurations })],
    controllers: [HealthController],
    providers: [ConnectsToHealthIndicator],
  });

  const answer = await app.ask(`GET /health${search}`);

  expect(answer.status).toBe(status);
  expect(JSON.parse(answer.text).details).toEqual({
    databases: {
      status: status === 200 ? 'up' : 'down',
      up: 1,
      lagging: 0,
      down: 1,
      writable: dead === 'replica',
    },
  });
  expect(answer.text).not.toContain('127.0.0.1');
});
