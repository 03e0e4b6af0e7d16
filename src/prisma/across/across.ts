import type { Types } from '@prisma/client/runtime/client';
import type { RoleManager } from '../../connections/role-manager';
import { UnsupportedQueryError } from '../../errors';
import {
  checkAcrossShards,
  type AcrossShardsOptions,
  type Page,
} from '../../sharding/across/merge';
import { ModelAcrossShards, type Delegate } from './model';
import { modelsOf, notFoundError } from '../internals';

type FindArgs<Model> = Types.Public.Args<Model, 'findMany'>;
type Found<Model, Args> = Types.Public.Result<Model, Args, 'findFirstOrThrow'>;
type Read =
  `find${'First' | 'Unique'}${'' | 'OrThrow'}` | 'findMany' | 'count' | 'aggregate' | 'groupBy';

/** A client's reads, over all shards at once. */
export type ClientAcrossShards<Client> = {
  readonly [
    Name in keyof Client as Client[Name] extends { findMany: unknown } ? Name : never
  ]: Pick<Client[Name], Read & keyof Client[Name]> & {
    /** `take` records, after the `next` of an earlier page. */
    page<const Args extends FindArgs<Client[Name]>>(
      args: Args & { take: number; after?: string | undefined },
    ): Promise<Page<Found<Client[Name], Args>>>;
    /** Every record in order, in flat memory. `batchSize` rows are fetched from a shard at a time. */
    iterate<const Args extends FindArgs<Client[Name]>>(
      args?: Args,
      batches?: { batchSize?: number },
    ): AsyncGenerator<Found<Client[Name], Args>>;
  };
};

/** `client` is Prisma's own, and not the routed one around it. */
export function across<Client extends object>(
  client: Client,
  manager: RoleManager,
  options: AcrossShardsOptions = {},
): ClientAcrossShards<Client> {
  checkAcrossShards(options);
  if (!('$connect' in client)) {
    throw new UnsupportedQueryError(
      "A transaction's client cannot read across shards. Use the client that began it.",
    );
  }
  const { names, original } = modelsOf(client);
  const models = names.map((name) => {
    const key = name.charAt(0).toLowerCase() + name.slice(1);
    const model = {
      name,
      delegate: Reflect.get(client, key) as Delegate,
      original: Reflect.get(original, key) as Delegate,
      notFound: (): Error => notFoundError(client, name),
    };
    return [key, new ModelAcrossShards(model, manager, options)];
  });
  return Object.fromEntries(models) as ClientAcrossShards<Client>;
}
