import type { DatabaseConfig } from '../../config/database-config';
import { hasTenants } from '../../connections/class-tables';
import { isTenants, type MappedTable } from '../../tables/table-map';
import { isMissingDatabase } from '../admin/client';
import { reachesOf } from '../app/reach';
import { despiteDrops, listSequences, type ListedSequence } from './sequences';
import { looksInterleaved } from './slots';
import { readTableMap } from '../table-map';
import type { Task } from '../task';

/** The sequences of a group's databases. */
export interface GroupSequences {
  /** It lacks a database that does not exist, or did not answer. */
  readonly byMember: ReadonlyMap<DatabaseConfig, readonly ListedSequence[]>;
  readonly all: readonly ListedSequence[];
  readonly unreached: readonly string[];
}

/** Whose rows a sequence numbers. Those of global tables, and of tables that are everywhere, are `shared`. */
export type Owner = 'tenants' | 'shared' | 'unknown';

export async function readGroupSequences(
  task: Task,
  members: readonly DatabaseConfig[],
): Promise<GroupSequences> {
  const found = new Map<DatabaseConfig, ListedSequence[]>();
  const { databases } = await task.each(
    async (config) => {
      await task
        .withClient(config, async (client, { destination }) => {
          found.set(
            config,
            await despiteDrops(() => listSequences(client, task, config, destination)),
          );
        })
        .catch((error: Error) => (isMissingDatabase(error) ? undefined : Promise.reject(error)));
      return {};
    },
    { configs: members, quiet: true },
  );
  const byMember = new Map([...found].sort(([a], [b]) => members.indexOf(a) - members.indexOf(b)));
  const unreached = databases.flatMap(({ name, ok }) => (ok ? [] : name));
  return { byMember, all: [...byMember.values()].flat(), unreached };
}

/**
 * Undefined if no member has any sequence. It queries few members, so that a group that is not
 * interleaved pays little.
 */
export async function seemsInterleaved(
  task: Task,
  members: readonly DatabaseConfig[],
): Promise<boolean | undefined> {
  const { all } = await readGroupSequences(task, endsOf(members));
  return all.length === 0 ? undefined : all.some(looksInterleaved);
}

/**
 * Whether any sequence in their databases looks interleaved, whichever schema or group it is in. It
 * stays quick among thousands of tenants' schemas, which `seemsInterleaved` does not.
 */
export async function mayBeInterleaved(
  task: Task,
  configs: readonly DatabaseConfig[],
): Promise<boolean> {
  const sql = 'SELECT FROM pg_sequence WHERE seqincrement > 1 AND seqstart > seqmin LIMIT 1';
  const { databases } = await task.each<{ has: boolean }>(
    (config) =>
      task.withClient(config, async (client) => ({
        has: (await client.query(sql)).rowCount === 1,
      })),
    { configs, quiet: true },
  );
  return databases.some(({ has }) => has);
}

/**
 * The members that are sampled for a group: the first two and the last, since a new database may be
 * at either end.
 */
export function endsOf(members: readonly DatabaseConfig[]): DatabaseConfig[] {
  return members.filter((_one, at) => at < 2 || at === members.length - 1);
}

/**
 * Finds each sequence's owner from the table maps of the classes with tenants in the group. Each
 * map is read on one database.
 */
export async function readOwners(
  task: Task,
  { byMember }: GroupSequences,
): Promise<(name: string) => Owner> {
  const kinds = new Map<string, MappedTable[]>();
  const seen = new Set<unknown>();
  for (const [config, sequences] of [...byMember].sort(([, a], [, b]) => b.length - a.length)) {
    for (const { manager, shard = config.name } of reachesOf(task, config)) {
      if (!hasTenants(manager) || seen.has(manager)) continue;
      seen.add(manager);
      const map = await task.withClient(config, (client) =>
        readTableMap(task, manager, { shard, client, config }),
      );
      for (const { name, columns } of sequences) {
        const tables = columns.flatMap(
          ({ schema, table }) => map.find({ schema, name: table }) ?? [],
        );
        kinds.set(name, [...(kinds.get(name) ?? []), ...tables]);
      }
    }
  }
  return (name) => {
    const tables = kinds.get(name) ?? [];
    if (tables.some(isTenants)) return 'tenants';
    const isShared = tables.some(({ kind }) => kind === 'global' || kind === 'everywhere');
    return isShared ? 'shared' : 'unknown';
  };
}
