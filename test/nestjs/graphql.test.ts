import { describe, expect, it } from '@jest/globals';
import { ApolloDriver, type ApolloDriverConfig } from '@nestjs/apollo';
import {
  Field,
  GraphQLModule,
  GraphQLSchemaHost,
  Mutation,
  ObjectType,
  Query,
  ResolveField,
  Resolver,
  Subscription,
} from '@nestjs/graphql';
import { ConnectedTo, connectedTo, ConnectionNotDefinedError, currentShard } from 'connects-to';
import { fromHeader } from 'connects-to/http';
import { ConnectedToInterceptor, ConnectsToModule, WithoutShard } from 'connects-to/nestjs';
import { graphql, parse, subscribe, type ExecutionResult } from 'graphql';
import { LenientRecord, PLATFORMS, useApps, type Platform } from './app';

const { shop, start, sql, place } = useApps();

@ObjectType()
class Store {
  @Field() place!: string;
}

@Resolver(() => Store)
class Stores {
  @Query(() => Store) async store() {
    return { place: await place() };
  }
  @ResolveField(() => String) field() {
    return place();
  }
  @ResolveField(() => String) brokenField() {
    return this.broken();
  }
  @Query(() => String) broken() {
    return connectedTo({ role: 'audit' }, place);
  }
  @ConnectedTo({ role: 'reading' }) @Query(() => String) replica() {
    return place();
  }
  @WithoutShard() @Query(() => String) open() {
    return String(currentShard(shop.ShardRecord));
  }
  @Mutation(() => Boolean) async add() {
    await sql('INSERT INTO orders (id) VALUES (1)');
    return true;
  }
  @Subscription(() => String) async *places() {
    yield { places: await place() };
  }
}

async function startWith(platform: Platform, chooser: string) {
  const resolve = fromHeader('x-tenant');
  const classes = [LenientRecord, shop.ShardRecord];
  const shardSelector = chooser === 'selector' ? { resolve, for: classes } : undefined;
  const imports = [
    GraphQLModule.forRoot<ApolloDriverConfig>({
      driver: ApolloDriver,
      autoSchemaFile: true,
      fieldResolverEnhancers: shardSelector ? ['filters'] : ['filters', 'interceptors'],
    }),
    ConnectsToModule.forRoot({ configurations: shop.configurations(), shardSelector }),
  ];
  const app = await start(platform, { imports, providers: [Stores] }, (nest) => {
    if (shardSelector) return;
    nest.useGlobalInterceptors(new ConnectedToInterceptor({ shard: resolve, for: classes }));
  });
  async function ask(query: string, tenant?: string): Promise<ExecutionResult> {
    return JSON.parse((await app.ask('POST /graphql', tenant, { body: { query } })).text);
  }
  return { ask, logged: app.logged, schema: app.nest.get(GraphQLSchemaHost).schema };
}

describe.each(PLATFORMS)('on %s', (platform) => {
  describe.each(['selector', 'interceptor'])('with the %s', (chooser) => {
    it("runs queries, fields and mutations on the tenant's shard", async () => {
      const { ask } = await startWith(platform, chooser);

      expect(await ask('{ store { place field } }', 'two')).toEqual({
        data: { store: { place: 'shard_two', field: 'shard_two' } },
      });
      expect(await ask('{ replica }', 'one')).toEqual({ data: { replica: 'shard_one replica' } });
      await ask('mutation { add }', 'two');
      expect(await shop.rows()).toEqual(['shard_two.orders#1']);
    });

    it('refuses a missing or unknown tenant, except under @WithoutShard', async () => {
      const { ask } = await startWith(platform, chooser);

      expect((await ask('mutation { add }')).errors).toMatchObject([
        { message: 'The request names no tenant.' },
      ]);
      expect((await ask('mutation { add }', 'three')).errors).toMatchObject([
        { message: 'There is no such tenant.' },
      ]);
      expect(await ask('{ open }')).toEqual({ data: { open: 'undefined' } });
      expect(await shop.rows()).toEqual([]);
    });

    it.each(['{ broken }', '{ store { brokenField } }'])(
      'names nothing in the errors of %s',
      async (query) => {
        const { ask, logged } = await startWith(platform, chooser);

        const result = await ask(query, 'two');

        expect(result.errors).toMatchObject([{ message: 'Internal server error' }]);
        expect(JSON.stringify(result)).not.toMatch(/LenientRecord|audit/);
        expect(logged).toEqual([expect.any(ConnectionNotDefinedError)]);
      },
    );
  });
});

describe('an operation that passed no middleware, as over a WebSocket', () => {
  const contextValue = { req: { headers: { 'x-tenant': 'two' } } };

  it('is refused by the selector', async () => {
    const { schema } = await startWith('Express', 'selector');

    const { errors } = await graphql({ schema, source: 'mutation { add }', contextValue });

    expect(errors).toMatchObject([{ message: 'The request names no tenant.' }]);
    expect(await shop.rows()).toEqual([]);
  });

  it("is a subscription that stays on the interceptor's shard", async () => {
    const { schema } = await startWith('Express', 'interceptor');

    const events = await subscribe({
      schema,
      document: parse('subscription { places }'),
      contextValue,
    });

    const { value } = await (events as AsyncIterator<ExecutionResult>).next();
    expect(value).toEqual({ data: { places: 'shard_two' } });
  });
});
