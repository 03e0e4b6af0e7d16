import type { DataSource, EntityMetadata, ReplicationMode } from 'typeorm';
import { checkLock } from '../context/connected-to';
import { choiceFor, currentFrame } from '../context/frame';
import { ReadOnlyError } from '../errors';
import { RoutedClient } from '../pg/routed-client';
import { Lease } from '../routing/lease';
import { writerRoutes, type Route } from '../routing/route';
import type { Entities } from './entities';
import { PostgresDriver } from './internals';
import { RoutedQueryRunner } from './query-runner';

/** A database that takes schema changes, with the entities that live in it. */
export interface Writer {
  readonly route: Route;
  readonly metadatas: Set<EntityMetadata>;
}

/** Every writer of a DataSource's entities, but those with `database_tasks: false`. */
export function writersOf(dataSource: DataSource, entities: Entities): Writer[] {
  const { router } = entities;
  const writers = new Map<string, Writer>();
  const all = dataSource.entityMetadatas;
  const managers =
    all.length > 0 ? all.map((one) => entities.managerOf(one)) : [router.managerOf()];
  for (const manager of new Set(managers)) {
    const own = all.filter((metadata) => entities.managerOf(metadata) === manager);
    for (const route of writerRoutes(router.topology, manager)) {
      const pool = route.home.first;
      const writer = writers.get(pool.location) ?? { route, metadatas: new Set() };
      for (const metadata of own) writer.metadatas.add(metadata);
      writers.set(pool.location, writer);
    }
  }
  return [...writers.values()];
}

/** Schema work goes to every writer whatever the blocks chose, but never past their guards. */
export function checkMayChange(task: string, writers: readonly Writer[]): void {
  const frame = currentFrame();
  for (const { route } of writers) {
    const { topology, manager, shard } = route;
    topology.checkOpen();
    const { role = 'writing', preventWrites } = choiceFor(frame, manager.connectionClass);
    if (preventWrites || topology.role(role) === 'reading') {
      throw new ReadOnlyError(
        `${task} was refused: a block around it prevents writes. Call it outside.`,
      );
    }
    if (manager.sharded) checkLock(frame, manager.connectionClass, shard);
  }
}

/**
 * The DataSource as TypeORM's schema tools expect one: a single database, with its own entities.
 * It is a view, because a second DataSource would take every `BaseEntity` from the first.
 */
export async function dataSourceOn(
  dataSource: DataSource,
  entities: Entities,
  { route, metadatas }: Writer,
): Promise<DataSource> {
  const view = Object.create(dataSource) as DataSource;
  const driver = Object.create(dataSource.driver) as PostgresDriver;
  entities.serve(view);
  // TypeORM 1 and 0.3 have different names for it, and one is a getter.
  Object.defineProperties(driver, { dataSource: { value: view }, connection: { value: view } });
  Object.assign(driver, {
    createQueryRunner: (mode: ReplicationMode) =>
      new RoutedQueryRunner(driver, mode, entities, route),
    async obtainMasterConnection(): Promise<[RoutedClient, () => void]> {
      const client = new RoutedClient(new Lease(entities.router, route));
      // An extension exists once in a database, so it goes where every search path can find it.
      await client.query(
        `SELECT set_config('search_path', 'public', false) WHERE 'public' = ANY (current_schemas(false))`,
      );
      return [client, () => client.release()];
    },
  });
  // No server can enforce a foreign key into another database.
  const entityMetadatas = [...metadatas].map((metadata): unknown => {
    const value = metadata.foreignKeys.filter((key) => metadatas.has(key.referencedEntityMetadata));
    // A view's text is stored, and compared on the next run, so it must hold no mark.
    const { expression } = metadata;
    const text =
      typeof expression === 'function'
        ? entities.unmark(expression(view).getQuery())[0]
        : expression;
    return Object.create(metadata, { foreignKeys: { value }, expression: { value: text } });
  });
  Object.assign(view, { driver, entityMetadatas, manager: view.createEntityManager() });

  const runner = view.createQueryRunner() as RoutedQueryRunner;
  try {
    driver.version = await runner.getVersion();
    driver.database = await runner.getCurrentDatabase();
    driver.searchSchema = await runner.getCurrentSchema();
    driver.schema = driver.options.schema ?? driver.searchSchema;
  } finally {
    await runner.release();
  }
  // This installs the extensions that the database's own entities need.
  await PostgresDriver.prototype.afterConnect.call(driver);
  return view;
}
