import {
  BaseEntity,
  DataSource,
  FindOperator,
  FindOptionsUtils,
  InsertQueryBuilder,
  QueryBuilder,
  RelationQueryBuilder,
  Repository,
  SelectQueryBuilder,
} from 'typeorm';
import { PostgresDriver } from 'typeorm/driver/postgres/PostgresDriver';
import { PostgresQueryRunner } from 'typeorm/driver/postgres/PostgresQueryRunner';
import { ColumnMetadata } from 'typeorm/metadata/ColumnMetadata';
import { EntityMetadata } from 'typeorm/metadata/EntityMetadata';
import { SubjectChangedColumnsComputer } from 'typeorm/persistence/SubjectChangedColumnsComputer';
import { RelationLoader } from 'typeorm/query-builder/RelationLoader';
import { PlainObjectToNewEntityTransformer } from 'typeorm/query-builder/transformer/PlainObjectToNewEntityTransformer';
import { RawSqlResultsToEntityTransformer } from 'typeorm/query-builder/transformer/RawSqlResultsToEntityTransformer';
import { Broadcaster } from 'typeorm/subscriber/Broadcaster';
import { BroadcasterResult } from 'typeorm/subscriber/BroadcasterResult';
import { ConfigurationError } from '../errors';

export { ApplyValueTransformers } from 'typeorm/util/ApplyValueTransformers';
export { importClassesFromDirectories } from 'typeorm/util/DirectoryExportedClassesLoader';
export {
  Broadcaster,
  PlainObjectToNewEntityTransformer,
  PostgresDriver,
  PostgresQueryRunner,
  RawSqlResultsToEntityTransformer,
  SubjectChangedColumnsComputer,
};

/** Every method that the adapter replaces or wraps, and that TypeORM does not promise to keep. */
const SEAMS: readonly (readonly [{ name: string; prototype: object }, ...string[]])[] = [
  [BaseEntity, 'reload'],
  [Broadcaster, 'broadcastBeforeInsertEvent', 'broadcastBeforeUpdateEvent'],
  [BroadcasterResult, 'wait'],
  [ColumnMetadata, 'getEntityValue', 'getEntityValueMap'],
  [DataSource, 'buildMetadatas', 'findMetadata', 'createEntityManager'],
  [EntityMetadata, 'create'],
  [FindOperator, 'transformValue'],
  [{ name: 'FindOptionsUtils', prototype: FindOptionsUtils }, 'joinEagerRelations'],
  [InsertQueryBuilder, 'getInsertedColumns'],
  [PlainObjectToNewEntityTransformer, 'groupAndTransform'],
  [PostgresDriver, 'connect', 'afterConnect', 'createQueryRunner', 'obtainMasterConnection'],
  [PostgresQueryRunner, 'connect', 'query', 'stream', 'release', 'getTablePath'],
  [QueryBuilder, 'getTableName', 'getWherePredicateCondition', 'createPropertyPath'],
  [RawSqlResultsToEntityTransformer, 'transformColumns'],
  [RelationLoader, 'enableLazyLoad', 'load'],
  [RelationQueryBuilder, 'set', 'add', 'remove', 'loadMany'],
  [Repository, 'query'],
  [SelectQueryBuilder, 'applyFindOptions', 'buildWhere', 'loadRelationIdAndMap'],
  [
    SelectQueryBuilder,
    'buildRelations',
    'buildEagerRelations',
    'buildOrder',
    'concatRelationMetadata',
  ],
  [SubjectChangedColumnsComputer, 'compute'],
];

/** A TypeORM without one of these would send queries past the router. */
export function checkInternals(): void {
  for (const [owner, ...methods] of SEAMS) {
    const missing = methods.find(
      (method) => typeof Reflect.get(owner.prototype, method) !== 'function',
    );
    if (missing === undefined) continue;
    throw new ConfigurationError(
      `This version of TypeORM has no ${owner.name}.${missing}, which connects-to needs. Use TypeORM 1.x or the latest 0.3.`,
    );
  }
}

/** Replaces a method with one that is given the original. */
export function wrapMethod<This, Args extends unknown[], Result>(
  owner: This,
  name: string,
  wrap: (original: (this: This, ...args: Args) => Result) => (this: This, ...args: Args) => Result,
): void {
  const original = Reflect.get(owner as object, name) as (this: This, ...args: Args) => Result;
  Object.defineProperty(owner, name, { value: wrap(original), writable: true, configurable: true });
}
