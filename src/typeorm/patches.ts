import {
  BaseEntity,
  InsertQueryBuilder,
  QueryBuilder,
  QueryRunnerProviderAlreadyReleasedError,
  Repository,
  SelectQueryBuilder,
  type DataSource,
  type EntityMetadata,
  type ObjectLiteral,
} from 'typeorm';
import type { ColumnMetadata } from 'typeorm/metadata/ColumnMetadata';
import { runInFrame } from '../context/frame';
import { checkStandsAlone } from '../pg/client';
import { Entities } from './entities';
import { isSavingCopy } from './entity-manager';
import { withOwnOperators } from './keys/find-operators';
import { checkInternals, wrapMethod } from './internals';
import { checkLockedKey } from './keys/key-lock';
import { routeBuildersByKey } from './keys/keyed-builders';
import type { RoutedQueryRunner } from './query-runner';
import { mendIdQuery } from './relations/ids';
import { checkOrigin, homeFrame } from './origin/shard-guard';

type Builder = QueryBuilder<ObjectLiteral>;

let installed = false;

/**
 * Users and TypeORM make repositories and builders with `new`, so these methods can only be
 * reached on their prototypes. Each runs unchanged for a DataSource that is not routed.
 */
export function installPatches(): void {
  checkInternals();
  if (installed) return;
  installed = true;
  routeBuildersByKey();

  // Raw SQL on a repository belongs to the repository's class.
  type Query = [sql: string, parameters?: unknown[]];
  wrapMethod<Repository<ObjectLiteral>, Query, Promise<unknown>>(
    Repository.prototype,
    'query',
    (query) => {
      return function (sql, parameters) {
        const entities = Entities.of(this.manager?.connection);
        return entities
          ? queryFor(entities, this, sql, parameters)
          : query.call(this, sql, parameters);
      };
    },
  );

  // Where entities share a table's name, the SQL says which one is meant.
  wrapMethod<Builder, [string], string>(QueryBuilder.prototype, 'getTableName', (getTableName) => {
    return function (tablePath) {
      const name = getTableName.call(this, tablePath);
      const entities = Entities.of(this.connection);
      if (!entities?.hasSharedNames) return name;
      const marks = this.expressionMap.aliases
        .filter((alias) => alias.hasMetadata && alias.metadata.tablePath === tablePath)
        .map((alias) => entities.markOf(alias.metadata));
      return marks.join('') + name;
    };
  });

  // An entity in a find's `where` is read by its keys, and not through its columns.
  type Where = [where: unknown, metadata: EntityMetadata, alias: string, prefix?: string];
  wrapMethod<Builder, Where, string>(SelectQueryBuilder.prototype, 'buildWhere', (buildWhere) => {
    return function (...args) {
      const entities = Entities.of(this.connection);
      if (entities) {
        checkOrigin(entities, args[1], args[0]);
        args[0] = withOwnOperators(args[0], args[1], args[3]);
      }
      return buildWhere.apply(this, args);
    };
  });

  type Select = SelectQueryBuilder<ObjectLiteral>;
  wrapMethod<Select, unknown[], Select>(
    SelectQueryBuilder.prototype,
    'loadRelationIdAndMap',
    (load) => {
      return function (...args) {
        load.apply(this, args);
        const entities = Entities.of(this.connection);
        const attribute = this.expressionMap.relationIdAttributes.at(-1);
        if (entities && attribute?.relation.isManyToMany && !attribute.queryBuilderFactory) {
          const { relation } = attribute;
          attribute.queryBuilderFactory = (builder) => (
            mendIdQuery(entities, relation, builder),
            builder
          );
        }
        return this;
      };
    },
  );

  // A copy keeps a generated id.
  wrapMethod<Builder, [], ColumnMetadata[]>(
    InsertQueryBuilder.prototype,
    'getInsertedColumns',
    (get) => {
      return function () {
        const columns = get.call(this);
        const { mainAlias, insertColumns } = this.expressionMap;
        if (!Entities.of(this.connection) || !isSavingCopy()) return columns;
        if (!mainAlias?.hasMetadata || insertColumns.length > 0) return columns;
        const ids = mainAlias.metadata.columns.filter(
          (one) => one.generationStrategy === 'increment',
        );
        return [...new Set([...columns, ...ids])];
      };
    },
  );

  // With no shard chosen, an entity reloads from its own.
  wrapMethod<BaseEntity, [], Promise<void>>(BaseEntity.prototype, 'reload', (reload) => {
    return async function () {
      const { dataSource } = this.constructor as { dataSource?: DataSource };
      const entities = Entities.of(dataSource);
      if (!dataSource || !entities) return await reload.call(this);
      const metadata = dataSource.getMetadata(this.constructor);
      checkLockedKey(entities, metadata, this);
      const frame = homeFrame(entities, undefined, (visit) => visit(this, metadata));
      return await runInFrame(frame, () => reload.call(this));
    };
  });
}

async function queryFor(
  entities: Entities,
  { manager, metadata }: Repository<ObjectLiteral>,
  sql: string,
  parameters: unknown[] | undefined,
): Promise<unknown> {
  if (manager.queryRunner?.isReleased) throw new QueryRunnerProviderAlreadyReleasedError();
  if (!manager.queryRunner) checkStandsAlone(sql);
  const runner = (manager.queryRunner ??
    manager.connection.createQueryRunner()) as RoutedQueryRunner;
  try {
    return await runner.queryFor(entities.targetOf(metadata), sql, parameters);
  } finally {
    if (runner !== manager.queryRunner) await runner.release();
  }
}
