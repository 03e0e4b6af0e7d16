import pg from 'pg';
import {
  DataSource,
  type DataSourceOptions,
  type EntityManager,
  type EntityMetadata,
  type EntityTarget,
  type Migration,
  type QueryRunner,
  type ReplicationMode,
} from 'typeorm';
import type { SchemaBuilder } from 'typeorm/schema-builder/SchemaBuilder';
import { listNames, UnsupportedQueryError } from '../errors';
import { routedPool } from '../pg/pool';
import type { Driver } from '../pg/driver';
import { Entities } from './entities';
import { RoutedEntityManager } from './entity-manager';
import { PostgresDriver } from './internals';
import { routeLazyRelations } from './relations/lazy';
import { notConnected, RoutedQueryRunner } from './query-runner';
import { routeRemoteRelations } from './relations/remote-relations';
import { RoutedResultCache, withMembersOf } from './result-cache';
import { guardEntity } from './origin/shard-guard';
import { checkMayChange, dataSourceOn, writersOf, type Writer } from './schema/writers';
import { checkTypeOrm } from './self-check';
import { warnOfMixture } from './typeorm-transactional';

type MigrationOptions = Parameters<DataSource['runMigrations']>[0];

/** TypeORM only compares this with old versions. Schema tools ask each server for its own. */
const ASSUMED_VERSION = '15.0';

const MIGRATE =
  'Give each a migrations_paths, and run connects-to db:migrate, or migrate(handler) from connects-to/tasks.';
const GENERATE =
  'In place of typeorm migration:generate, run connects-to generate migration NAME --app FILE.';

/**
 * A DataSource whose driver opens no connection: every runner that it makes goes through the
 * router.
 */
export class RoutedDataSource extends DataSource {
  constructor(driver: Driver, options: DataSourceOptions) {
    super({ ...options, driver: pg } as DataSourceOptions);
    const entities = new Entities(driver);
    entities.serve(this);
    routeDriver(this.driver as PostgresDriver, entities, () =>
      this.#onlyView('A schema builder', GENERATE),
    );
    routeLazyRelations(this, entities);
    routeRemoteRelations(this);
    this.setOptions({});
  }

  override createEntityManager(queryRunner?: QueryRunner): EntityManager {
    return new RoutedEntityManager(this, queryRunner);
  }

  override setOptions(options: Partial<DataSourceOptions>): this {
    super.setOptions(options);
    const cache = this.queryResultCache;
    if (cache && !(cache instanceof RoutedResultCache)) {
      const routed = new RoutedResultCache(cache, this, this.#entities);
      Object.assign(this, { queryResultCache: withMembersOf(cache, routed) });
    }
    return this;
  }

  override async synchronize(dropBeforeSync = false): Promise<void> {
    if (dropBeforeSync) await this.dropDatabase();
    for (const view of await this.#views('synchronize', await writersOf(this, this.#entities))) {
      await super.synchronize.call(view);
    }
  }

  override async dropDatabase(): Promise<void> {
    for (const view of await this.#views('dropSchema', await writersOf(this, this.#entities))) {
      await super.dropDatabase.call(view);
    }
  }

  override async runMigrations(options?: MigrationOptions): Promise<Migration[]> {
    return await super.runMigrations.call(
      await this.#onlyView('migrationsRun (runMigrations)'),
      options,
    );
  }

  override async undoLastMigration(options?: MigrationOptions): Promise<void> {
    await super.undoLastMigration.call(await this.#onlyView('undoLastMigration'), options);
  }

  override async showMigrations(): Promise<boolean> {
    return await super.showMigrations.call(await this.#onlyView('showMigrations'));
  }

  override createQueryRunner(mode?: ReplicationMode): QueryRunner {
    warnOfMixture(this);
    return super.createQueryRunner(mode);
  }

  // A name that fits several entities stays a plain table's, so that the router never guesses.
  protected override findMetadata(target: EntityTarget<unknown>): EntityMetadata | undefined {
    const isShared = typeof target === 'string' && Entities.of(this)?.isSharedName(target);
    return isShared ? undefined : super.findMetadata(target);
  }

  protected override async buildMetadatas(): Promise<void> {
    await checkTypeOrm();
    await super.buildMetadatas();
    await this.#entities.learn(this);
    for (const metadata of this.entityMetadatas) guardEntity(this.#entities, metadata);
    // Refused now, before dropSchema has dropped anything.
    if (this.options.migrationsRun) await this.#onlyWriter('migrationsRun');
  }

  get #entities(): Entities {
    return Entities.of(this) as Entities;
  }

  /** Reaches every writer before any is changed. */
  async #views(task: string, writers: Writer[]): Promise<DataSource[]> {
    if (!this.isInitialized) throw notConnected();
    await checkMayChange(task, writers);
    const views: DataSource[] = [];
    for (const writer of writers) views.push(await dataSourceOn(this, this.#entities, writer));
    return views;
  }

  async #onlyView(task: string, cure = MIGRATE): Promise<DataSource> {
    if (!this.isInitialized) throw notConnected();
    return (await this.#views(task, [await this.#onlyWriter(task, cure)]))[0] as DataSource;
  }

  async #onlyWriter(task: string, cure = MIGRATE): Promise<Writer> {
    const [only, ...others] = await writersOf(this, this.#entities);
    if (only && others.length === 0) return only;
    const names = (only ? [only, ...others] : []).map(
      ({ route }) => route.writer.first.config.name,
    );
    throw new UnsupportedQueryError(
      `${task} needs exactly one writer, since migrations do not say which database they are for. This DataSource has: ${listNames(names)}. ${cure}`,
    );
  }
}

// typeorm-transactional tells a DataSource from its own options by the name of the class.
Object.defineProperty(RoutedDataSource, 'name', { value: DataSource.name });

function routeDriver(
  driver: PostgresDriver,
  entities: Entities,
  onlyView: () => Promise<DataSource>,
): void {
  Object.assign(driver, {
    version: ASSUMED_VERSION,
    isGeneratedColumnsSupported: true,
    searchSchema: 'public',
    schema: driver.options.schema ?? 'public',
    async connect(): Promise<void> {
      const { parseInt8 } = driver.options;
      if (parseInt8 !== undefined) pg.defaults.parseInt8 = parseInt8;
      driver.master = routedPool(entities.driver);
    },
    async afterConnect(): Promise<void> {},
    createQueryRunner: (mode: ReplicationMode) => new RoutedQueryRunner(driver, mode, entities),
    // TypeORM's schema builder would compare every entity with one database. A view of one writer
    // is another `this`.
    createSchemaBuilder(this: PostgresDriver): SchemaBuilder {
      if (this !== driver) return PostgresDriver.prototype.createSchemaBuilder.call(this);
      const builder = async (): Promise<SchemaBuilder> =>
        (await onlyView()).driver.createSchemaBuilder();
      return {
        build: async () => (await builder()).build(),
        log: async () => (await builder()).log(),
      };
    },
  });
}
