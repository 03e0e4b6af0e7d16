import type { Client } from 'pg';
import type { DatabaseConfig } from '../config/database-config';
import { tableMapOf } from '../connections/class-tables';
import type { RoleManager } from '../connections/role-manager';
import { connectionClassOf } from '../context/connection-class';
import type { TableRule } from '../context/table-rules';
import { storeOf } from '../directory/store-of';
import { ConfigurationError, listNames, quoteName } from '../errors';
import { readCatalogue, type Catalogue } from '../tables/catalogue';
import type { TableDescription } from '../tables/description';
import { isCalled, type TableMap } from '../tables/table-map';
import type * as typeormDescribe from '../typeorm/describe';
import type * as typeormEntities from '../typeorm/entities';
import type * as typeormUnconnected from '../typeorm/schema/unconnected';
import { askOn } from './admin/client';
import { homeSchema, searchedSchemas } from './admin/home-schema';
import { bookkeepingTables } from './migrations/record-tables';
import type { Task } from './task';

/** What a class's `tables` says once, for one command. */
export interface TableOptions {
  /** The key column, as `name` or `table.name`. By default the class's `shardKey`, and its entities' keys. */
  readonly column?: string | readonly string[] | undefined;
  /** Tables whose rows stay where they are. */
  readonly skip?: string | readonly string[] | undefined;
}

/** A session on one shard. */
export interface ShardSession {
  readonly shard: string;
  readonly client: Client;
  readonly config: DatabaseConfig;
}

const described = new WeakMap<Task, Promise<TableDescription[]>>();

/** The table map of a class, with the tables that one of its shards really has. */
export async function readTableMap(
  task: Task,
  manager: RoleManager,
  session: ShardSession,
  options: TableOptions = {},
): Promise<TableMap> {
  const { client, config, shard } = session;
  const home = await homeSchema(client, config);
  const records = await bookkeepingTables(client, task, config);
  const catalogue = await readCatalogue(askOn(client), {
    home,
    otherSchemas: await otherSchemas(task, manager, config, home),
    records,
  });
  const descriptions = await describeEntities(task);
  return tableMapOf(task.topology, manager, {
    catalogue,
    descriptions,
    ...rulesOf(options, catalogue, shard),
  });
}

/** The task's TypeORM entities. A Prisma client has told the handler of its models by itself. */
export function describeEntities(task: Task): Promise<TableDescription[]> {
  let descriptions = described.get(task);
  if (!descriptions) described.set(task, (descriptions = loadEntities(task)));
  return descriptions;
}

async function loadEntities(task: Task): Promise<TableDescription[]> {
  const entities = await task.entities();
  if (entities.length === 0) return [];
  // Only now, since an app with Prisma has no TypeORM.
  const { Unconnected } = require('../typeorm/schema/unconnected') as typeof typeormUnconnected;
  const { describeEntity, targetsOf } = require('../typeorm/describe') as typeof typeormDescribe;
  const { Entities } = require('../typeorm/entities') as typeof typeormEntities;
  // It knows the `defaultClass`, to which an entity with no class of its own belongs.
  const router = Entities.of(task.options.dataSource as Parameters<typeof Entities.of>[0])?.router;
  return [...targetsOf(await Unconnected.of(entities, task.app), entities)].map(
    ([metadata, target]) =>
      describeEntity(
        metadata,
        connectionClassOf(target) ?? router?.managerOf(target).connectionClass,
      ),
  );
}

/** Raises for a name that the shard lacks. */
function rulesOf(
  options: TableOptions,
  { tables }: Catalogue,
  shard: string,
): { rules: Record<string, TableRule>; columns: string[] } {
  const [given, skipped] = [[options.column ?? []].flat(), [options.skip ?? []].flat()];
  const rules: Record<string, TableRule> = {};
  const used = new Set<string>();
  for (const table of tables) {
    const path = `${table.schema}.${table.name}`;
    for (const name of given) {
      const key = table.columns.find(
        (column) =>
          name.endsWith(`.${column}`) && isCalled(table, name.slice(0, -column.length - 1)),
      );
      if (key !== undefined) rules[path] = { key };
      if (key !== undefined || table.columns.includes(name)) used.add(name);
    }
    for (const name of skipped.filter((one) => isCalled(table, one))) {
      rules[path] = 'global';
      used.add(name);
    }
  }
  const unused = [...given, ...skipped].find((name) => !used.has(name));
  if (unused === undefined) return { rules, columns: given };
  throw new ConfigurationError(
    `The shard ${quoteName(shard)} has no ${given.includes(unused) ? 'column' : 'table'} ${quoteName(unused)}. Its tables: ${listNames(tables.map(({ name }) => name))}.`,
  );
}

/** The schemas that are other shards'. Null if this shard is itself one schema. */
async function otherSchemas(
  task: Task,
  manager: RoleManager,
  config: DatabaseConfig,
  home: string,
): Promise<string[] | null> {
  if (home !== 'public' && config.schemaSearchPath !== undefined) return null;
  const withPath = task.all.filter((other) => (searchedSchemas(other)[0] ?? home) !== home);
  const configured = (await task.identities.sharing(config, withPath)).flatMap((other) =>
    searchedSchemas(other).slice(0, 1),
  );
  const own = await storeOf(manager)?.database.read(async (ask) => {
    const isInstalled = await ask("SELECT WHERE to_regclass('connects_to.shards') IS NOT NULL");
    return isInstalled.length > 0
      ? await ask('SELECT schema FROM connects_to.shards WHERE schema IS NOT NULL')
      : [];
  });
  return [...configured, ...(own ?? []).map(({ schema }) => schema as string)];
}
