import { isProxy } from 'node:util/types';
import {
  EntityNotFoundError,
  type FindManyOptions,
  type FindOneOptions,
  type FindOptionsWhere,
  type ObjectLiteral,
  type Repository,
} from 'typeorm';
import type { FanOut } from '../../sharding/across/fan-out';
import { runInFrame } from '../../context/frame';
import { ConfigurationError, quoteName } from '../../errors';
import { Aggregation, type AggregateFunction } from '../../sharding/across/aggregation';
import {
  checkAcrossShards,
  Merge,
  type AcrossShardsOptions,
  type Page,
} from '../../sharding/across/merge';
import { fanOutOver } from '../../sharding/across/shards-to-ask';
import { countIn } from './count';
import { builderOf, expressionOf, selectionOf, senderOf } from './selection';
import { Entities } from '../entities';
import { shardsInWhere } from '../keys/conditions';

type Where<T> = FindOptionsWhere<T> | FindOptionsWhere<T>[];

/** A repository's reads, over all shards at once. */
export interface RepositoryAcrossShards<T extends ObjectLiteral> extends Pick<
  Repository<T>,
  | `find${'' | 'One' | 'AndCount'}${'' | 'By'}`
  | `findOne${'' | 'By'}OrFail`
  | `${'count' | 'exists'}${'' | 'By'}`
  | 'sum'
  | 'average'
  | 'minimum'
  | 'maximum'
> {
  /** `take` entities, after the `next` of an earlier page. */
  page(
    options: FindManyOptions<T> & { take: number; after?: string | undefined },
  ): Promise<Page<T>>;
  /** Every entity in order, in flat memory. `batchSize` rows are fetched from a shard at a time. */
  iterate(options?: FindManyOptions<T>, batches?: { batchSize?: number }): AsyncGenerator<T>;
}

/** Reads every shard that a filter allows, and answers as one database with all the rows would. */
export function acrossShards<T extends ObjectLiteral>(
  repository: Repository<T>,
  settings: AcrossShardsOptions = {},
): RepositoryAcrossShards<T> {
  const entities = entitiesOf(repository);
  checkAcrossShards(settings);

  const plain = repository as Repository<ObjectLiteral>;

  async function fanOut(where: Where<T> | undefined): Promise<FanOut> {
    const { metadata } = repository;
    const inFilter = (): Promise<string[] | undefined> => shardsInWhere(entities, metadata, where);
    return await fanOutOver(entities.managerOf(metadata), settings, inFilter);
  }

  function merge(fan: FanOut, options: FindManyOptions<T>): Merge<T> {
    const select = runInFrame(fan.frameOn(), () => selectionOf(entities, repository, options));
    return new Merge(fan, select, settings);
  }

  function findIn(fan: FanOut, options: FindManyOptions<T>): Promise<T[]> {
    // TypeORM takes null for "none".
    const window = { skip: options.skip ?? undefined, take: options.take ?? undefined };
    return merge(fan, options).find(window);
  }

  async function find(options: FindManyOptions<T> = {}): Promise<T[]> {
    return await findIn(await fanOut(options.where), options);
  }

  async function count(options: FindManyOptions<T> = {}): Promise<number> {
    return await countIn(await fanOut(options.where), plain, options);
  }

  async function findAndCount(options: FindManyOptions<T> = {}): Promise<[T[], number]> {
    const fan = await fanOut(options.where);
    const found = await findIn(fan, options);
    const skip = options.skip ?? 0;
    // As in TypeORM, a page that is not full tells the count, unless it lies past the end.
    if (found.length !== options.take && (found.length > 0 || skip === 0)) {
      return [found, skip + found.length];
    }
    // A cache's id is that of the rows, and would give those for the count.
    return [found, await countIn(fan, plain, { ...options, cache: undefined })];
  }

  async function findOne(options: FindOneOptions<T>): Promise<T | null> {
    if (!options?.where) {
      throw new ConfigurationError('findOne needs a where. For any one row, pass where: {}.');
    }
    return (await find({ ...options, take: 1 }))[0] ?? null;
  }

  async function findOneOrFail(options: FindOneOptions<T>): Promise<T> {
    const entity = await findOne(options);
    if (entity) return entity;
    throw new EntityNotFoundError(repository.target, options);
  }

  async function exists(options: FindManyOptions<T> = {}): Promise<boolean> {
    const answers = await (await fanOut(options.where)).each(() => repository.exists(options));
    return answers.some(({ value }) => value);
  }

  const aggregate =
    (name: AggregateFunction) =>
    async (property: unknown, where: Where<T> = {}): Promise<number | null> => {
      const { columns, name: entity } = repository.metadata;
      const column = columns.find(({ propertyPath }) => propertyPath === property);
      if (!column) {
        throw new ConfigurationError(`${entity} has no column ${quoteName(String(property))}.`);
      }
      const fan = await fanOut(where);
      const builder = runInFrame(fan.frameOn(), () => builderOf(plain, { where }));
      builder.select(expressionOf(builder, builder.alias, column), 'value');
      const sender = senderOf(plain, builder);
      const aggregation = new Aggregation();
      const whole = aggregation.aggregate(name, 'value');
      const [row] = await aggregation.run(
        fan,
        sender,
        `(${sender.sql}) AS across_rows`,
        (table) => `SELECT ${whole} AS value FROM ${table}`,
      );
      return row?.value === null ? null : parseFloat(row?.value as string);
    };

  return {
    find,
    findBy: (where) => find({ where }),
    findOne,
    findOneBy: (where) => findOne({ where }),
    findOneOrFail,
    findOneByOrFail: (where) => findOneOrFail({ where }),
    findAndCount,
    findAndCountBy: (where) => findAndCount({ where }),
    count,
    countBy: (where) => count({ where }),
    exists,
    existsBy: (where) => exists({ where }),
    sum: aggregate('SUM'),
    average: aggregate('AVG'),
    minimum: aggregate('MIN'),
    maximum: aggregate('MAX'),
    page: async ({ after, ...options }) =>
      await merge(await fanOut(options.where), options).page(options, after),
    iterate(options = {}, batches = {}): AsyncGenerator<T> {
      // A generator starts where it is first read, which may be outside the block that made it.
      const started = fanOut(options.where);
      started.catch(() => {});
      return (async function* (): AsyncGenerator<T> {
        yield* merge(await started, options).iterate(options, batches);
      })();
    },
  };
}

function entitiesOf<T extends ObjectLiteral>(repository: Repository<T>): Entities {
  const entities = Entities.of(repository?.manager?.connection);
  // One from `using` would send every shard's part to the shard that it is bound to.
  if (entities && !isProxy(repository.manager)) return entities;
  throw new ConfigurationError(
    'acrossShards takes a repository from createDataSource, and not from using. For a role, pass { role }.',
  );
}
