import type { DataSource, EntityMetadata } from 'typeorm';
import { choiceFor, currentFrame } from '../../context/frame';
import { checkLock } from '../../context/locks';
import { ReadOnlyError } from '../../errors';
import { PoolClient } from '../../pg/pool-client';
import { Client } from '../../pg/client';
import { resolveKeys, resolvingFrame } from '../../routing/resolve';
import { writerRoutes, type Route } from '../../routing/route';
import type { Entities } from '../entities';
import { PostgresDriver } from '../internals';
import { RoutedQueryRunner } from '../query-runner';
import { describeServer, viewOf } from './view';

/** A database that takes schema changes, with the entities that live in it. */
export interface Writer {
  readonly route: Route;
  readonly metadatas: Set<EntityMetadata>;
}

/** Every writer of a DataSource's entities, but those with `database_tasks: false`. */
export async function writersOf(dataSource: DataSource, entities: Entities): Promise<Writer[]> {
  const { router } = entities;
  const writers = new Map<string, Writer>();
  const all = dataSource.entityMetadatas;
  const managers =
    all.length > 0 ? all.map((one) => entities.managerOf(one)) : [router.managerOf()];
  for (const manager of new Set(managers)) {
    const own = all.filter((metadata) => entities.managerOf(metadata) === manager);
    for (const route of await writerRoutes(router.topology, manager)) {
      const { location } = route.writer;
      const writer = writers.get(location) ?? { route, metadatas: new Set() };
      for (const metadata of own) writer.metadatas.add(metadata);
      writers.set(location, writer);
    }
  }
  return [...writers.values()];
}

/** Schema work goes to every writer whatever the blocks chose, but never past their guards. */
export async function checkMayChange(task: string, writers: readonly Writer[]): Promise<void> {
  const frame = resolvingFrame(currentFrame());
  for (const { route } of writers) {
    const { topology, manager, shard } = route;
    topology.checkOpen();
    const { role = 'writing', preventWrites } = choiceFor(frame, manager.connectionClass);
    if (preventWrites || topology.role(role) === 'reading') {
      throw new ReadOnlyError(
        `${task} was refused: a block around it prevents writes. Call it outside.`,
      );
    }
    await resolveKeys(frame, manager);
    if (manager.sharded) checkLock(frame, manager, shard);
  }
}

/** A view of the DataSource on one writer, with that database's own entities. */
export async function dataSourceOn(
  dataSource: DataSource,
  entities: Entities,
  { route, metadatas }: Writer,
): Promise<DataSource> {
  const { view, driver } = viewOf(
    dataSource,
    (own, mode) => new RoutedQueryRunner(own, mode, entities, route),
  );
  entities.serve(view);
  Object.assign(driver, {
    async obtainMasterConnection(): Promise<[PoolClient, () => void]> {
      const client = new PoolClient(new Client(entities.driver, { route }));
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
  Object.assign(view, { entityMetadatas });
  await describeServer(view, driver);
  // This installs the extensions that the database's own entities need.
  await PostgresDriver.prototype.afterConnect.call(driver);
  return view;
}
