import type {
  BaseEntity,
  DataSource,
  EntityMetadata,
  ObjectLiteral,
  QueryBuilder,
  QueryRunner,
} from 'typeorm';
import type { ColumnMetadata } from 'typeorm/metadata/ColumnMetadata';
import { currentFrame, Slot } from '../../context/frame';
import { Entities } from '../entities';
import type { Wrapper } from '../internals';
import { withOwnOperators } from '../keys/find-operators';
import { checkLockedKey } from '../keys/key-lock';
import { RoutedQueryRunner } from '../query-runner';
import { runAtHome } from './home';
import { checkOrigin, markOrigin, type Visit } from './shard-guard';

type Builder = QueryBuilder<ObjectLiteral>;
type Where = [where: unknown, metadata: EntityMetadata, alias: string, prefix?: string];

/** Set inside the saving of a `copyOf`, whose generated ids TypeORM would drop. */
export const SAVES_COPY = new Slot<boolean>('saves a copy');

const RUNNER = Symbol('runner');

/** A builder and the transformer of its rows share their `expressionMap`. */
interface Selecting {
  readonly expressionMap: { [RUNNER]?: RoutedQueryRunner };
}

/** TypeORM tells its transformer of no runner that the builder made for itself. */
export const noteRunner: Wrapper<Selecting & { queryRunner?: QueryRunner }, [], QueryRunner> = (
  obtain,
) =>
  function () {
    const runner = obtain.call(this);
    if (!(runner instanceof RoutedQueryRunner)) return runner;
    runner.isBuildersOwn ||= runner !== this.queryRunner;
    return (this.expressionMap[RUNNER] = runner);
  };

/** Each entity gets the shard of the route that came back with its row. */
export const markLoaded: Wrapper<
  Selecting,
  [rows: unknown, alias: unknown, entity: object, metadata: EntityMetadata],
  boolean
> = (transform) =>
  function (rows, alias, entity, metadata) {
    const entities = Entities.of(metadata.connection);
    if (entities) markOrigin(entities, metadata, entity, this.expressionMap[RUNNER]);
    return transform.call(this, rows, alias, entity, metadata);
  };

/** An entity in a find's `where` is read by its keys, and not through its columns. */
export const checkWhereEntities: Wrapper<Builder, Where, string> = (buildWhere) =>
  function (...args) {
    const entities = Entities.of(this.connection);
    if (entities) {
      checkOrigin(entities, args[1], args[0]);
      args[0] = withOwnOperators(args[0], args[1], args[3]);
    }
    return buildWhere.apply(this, args);
  };

export const keepCopiedIds: Wrapper<Builder, [], ColumnMetadata[]> = (getInsertedColumns) =>
  function () {
    const columns = getInsertedColumns.call(this);
    const { mainAlias, insertColumns } = this.expressionMap;
    if (!Entities.of(this.connection) || !SAVES_COPY.get(currentFrame())) return columns;
    if (!mainAlias?.hasMetadata || insertColumns.length > 0) return columns;
    const ids = mainAlias.metadata.columns.filter((one) => one.generationStrategy === 'increment');
    return [...new Set([...columns, ...ids])];
  };

/** With no shard chosen, an entity reloads from its own. */
export const reloadAtHome: Wrapper<BaseEntity, [], Promise<void>> = (reload) =>
  async function () {
    const { dataSource } = this.constructor as { dataSource?: DataSource };
    const entities = Entities.of(dataSource);
    if (!dataSource || !entities) return await reload.call(this);
    const metadata = dataSource.getMetadata(this.constructor);
    checkLockedKey(entities, metadata, this);
    const each = (visit: Visit): void => visit(this, metadata);
    return await runAtHome(entities, { runner: undefined, each, byKey: true }, () =>
      reload.call(this),
    );
  };
