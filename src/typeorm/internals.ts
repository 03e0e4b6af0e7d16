import { DataSource, FindOperator, QueryBuilder } from 'typeorm';
import { PostgresDriver } from 'typeorm/driver/postgres/PostgresDriver';
import { PostgresQueryRunner } from 'typeorm/driver/postgres/PostgresQueryRunner';
import { ColumnMetadata } from 'typeorm/metadata/ColumnMetadata';
import { SubjectChangedColumnsComputer } from 'typeorm/persistence/SubjectChangedColumnsComputer';
import { RelationLoader } from 'typeorm/query-builder/RelationLoader';
import { PlainObjectToNewEntityTransformer } from 'typeorm/query-builder/transformer/PlainObjectToNewEntityTransformer';
import { RawSqlResultsToEntityTransformer } from 'typeorm/query-builder/transformer/RawSqlResultsToEntityTransformer';
import { Broadcaster } from 'typeorm/subscriber/Broadcaster';
import { BroadcasterResult } from 'typeorm/subscriber/BroadcasterResult';
import { ConfigurationError } from '../errors';

export { ApplyValueTransformers } from 'typeorm/util/ApplyValueTransformers';
export { SoftDeleteQueryBuilder } from 'typeorm/query-builder/SoftDeleteQueryBuilder';
export { importClassesFromDirectories } from 'typeorm/util/DirectoryExportedClassesLoader';
export {
  Broadcaster,
  PlainObjectToNewEntityTransformer,
  PostgresDriver,
  PostgresQueryRunner,
  RawSqlResultsToEntityTransformer,
  SubjectChangedColumnsComputer,
};

type Method<This, Args extends unknown[], Result> = (this: This, ...args: Args) => Result;

/** Makes the replacement for a method, from the original. */
export type Wrapper<This, Args extends unknown[], Result> = (
  original: Method<This, Args, Result>,
) => Method<This, Args, Result>;

/** A class's prototype or a static class, and some of its methods. */
type Methods = readonly [owner: object, methods: string];

/** The private methods that the adapter calls, overrides in a subclass, or replaces on one DataSource's own objects. */
const SEAMS: readonly Methods[] = [
  [BroadcasterResult.prototype, 'wait'],
  [ColumnMetadata.prototype, 'getEntityValue getEntityValueMap'],
  [DataSource.prototype, 'buildMetadatas findMetadata createEntityManager'],
  [FindOperator.prototype, 'transformValue'],
  [PlainObjectToNewEntityTransformer.prototype, 'groupAndTransform'],
  [PostgresDriver.prototype, 'connect afterConnect createQueryRunner obtainMasterConnection'],
  [PostgresQueryRunner.prototype, 'connect query stream release getTablePath'],
  [QueryBuilder.prototype, 'createPropertyPath'],
  [RelationLoader.prototype, 'enableLazyLoad load'],
];

/** A TypeORM without one of these, or of the `patched` ones, would send queries past the router. */
export function checkMethods(patched: readonly Methods[]): void {
  for (const [owner, methods] of [...SEAMS, ...patched]) {
    const missing = methods
      .split(' ')
      .find((method) => typeof Reflect.get(owner, method) !== 'function');
    if (missing === undefined) continue;
    const { name } = typeof owner === 'function' ? owner : owner.constructor;
    throw new ConfigurationError(
      `This version of TypeORM has no ${name}.${missing}, which connects-to needs. Use TypeORM 1.x, or 0.3.20 or a later 0.3.`,
    );
  }
}

export function wrapMethod<This, Args extends unknown[], Result>(
  owner: This,
  name: string,
  wrap: Wrapper<This, Args, Result>,
): void {
  const original = Reflect.get(owner as object, name) as Method<This, Args, Result>;
  Object.defineProperty(owner, name, { value: wrap(original), writable: true, configurable: true });
}
