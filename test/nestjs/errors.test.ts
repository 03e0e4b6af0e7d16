import { describe, expect, it } from '@jest/globals';
import {
  Controller,
  Get,
  NotFoundException,
  Param,
  type ExceptionFilter,
  type INestApplication,
  type Provider,
} from '@nestjs/common';
import { APP_FILTER } from '@nestjs/core';
import {
  connectedTo,
  ConnectionHandler,
  ConnectionNotDefinedError,
  ConnectionTimeoutError,
  ConnectsTo,
  DatabaseUnavailableError,
  NoShardSelectedError,
  ReadOnlyError,
  TenantMovedError,
  transaction,
} from 'connects-to';
import { ConnectsToModule, toHttpException } from 'connects-to/nestjs';
import { createPool } from 'connects-to/pg';
import { PLATFORMS, useApps } from './app';

const { shop, start, sql, place } = useApps();

@ConnectsTo({ database: { writing: 'primary' } })
abstract class GlobalRecord {}

const FAULTS: Record<string, (handler: ConnectionHandler) => Promise<unknown>> = {
  'no-shard': (handler) => createPool(handler, shop.ShardRecord).query('SELECT 1'),
  'unknown-shard': () => connectedTo({ shard: 'three' }, place),
  'unknown-role': () => connectedTo({ role: 'audit' }, place),
  'read-only': () => connectedTo({ role: 'reading' }, () => sql('DELETE FROM orders')),
  async 'full-pool'(handler) {
    const pool = createPool(handler, GlobalRecord);
    await transaction(async () => {
      await pool.query('DELETE FROM users');
      await transaction(() => pool.query('DELETE FROM users'), { requiresNew: true });
    });
  },
  moved: () => Promise.reject(new TenantMovedError('The tenant "1" moved to another shard.')),
  'lost-read': () =>
    connectedTo({ role: 'reading', shard: 'two' }, () =>
      sql('SELECT pg_terminate_backend(pg_backend_pid())'),
    ),
  'lost-write': () =>
    sql('INSERT INTO orders (id) SELECT 1 WHERE pg_terminate_backend(pg_backend_pid())'),
};

@Controller()
class Faults {
  constructor(private readonly handler: ConnectionHandler) {}

  @Get(':fault')
  async fail(@Param('fault') fault: string) {
    await FAULTS[fault]?.(this.handler);
  }
}

describe.each(PLATFORMS)('on %s', (platform) => {
  const configurations = shop.configurations({ maxConnections: 1, checkoutTimeout: 1 });
  const startWith = (providers: Provider[] = [], prepare?: (nest: INestApplication) => unknown) =>
    start(
      platform,
      { imports: [ConnectsToModule.forRoot({ configurations })], controllers: [Faults], providers },
      prepare,
    );

  it.each([
    ['no-shard', 400, null, NoShardSelectedError],
    ['unknown-shard', 404, null, ConnectionNotDefinedError],
    ['unknown-role', 500, null, ConnectionNotDefinedError],
    ['read-only', 500, null, ReadOnlyError],
    ['full-pool', 503, '1', ConnectionTimeoutError],
    ['moved', 503, '1', TenantMovedError],
    ['lost-read', 503, '1', DatabaseUnavailableError],
    ['lost-write', 503, null, DatabaseUnavailableError],
  ])(
    'answers %s with %i, names nothing, and logs the error',
    async (fault, status, retry, type) => {
      const app = await startWith();

      const answer = await app.ask(`GET /${fault}`);

      expect([answer.status, answer.headers.get('retry-after')]).toEqual([status, retry]);
      expect(Object.keys(JSON.parse(answer.text))).toEqual(['statusCode', 'error', 'message']);
      expect(answer.text).not.toMatch(/shard|primary|Record|127\.0|\btwo\b/);
      expect(app.logged).toEqual([expect.any(type)]);
    },
  );

  const own: ExceptionFilter = {
    catch: (_, host) => void host.switchToHttp().getResponse().status(418).send(),
  };

  it("yields to a filter of the app's root module", async () => {
    const app = await startWith([{ provide: APP_FILTER, useValue: own }]);

    expect((await app.ask('GET /no-shard')).status).toBe(418);
  });

  it('yields to a filter given to useGlobalFilters', async () => {
    const app = await startWith([], (nest) => nest.useGlobalFilters(own));

    expect((await app.ask('GET /no-shard')).status).toBe(418);
  });
});

it('gives a filter that catches everything a safe answer to anything', () => {
  const answers = [new NoShardSelectedError('secret'), new Error('secret'), 'secret'].map((error) =>
    toHttpException(error),
  );
  const nests = new NotFoundException();

  expect(answers.map((answer) => answer.getStatus())).toEqual([400, 500, 500]);
  expect(JSON.stringify(answers.map((answer) => answer.getResponse()))).not.toContain('secret');
  expect(toHttpException(nests)).toBe(nests);
});
