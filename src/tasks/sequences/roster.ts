import type { DatabaseConfig } from '../../config/database-config';
import { groupBy } from '../../group-by';
import type { Ask } from '../../postgres/request';
import { configuredHome } from '../admin/home-schema';
import { checkOwnTenant } from '../databases/claims';
import { Groups } from '../migrations/groups';
import type { Task } from '../task';
import { runTimeShards, unfinishedShards, type RunTimeShard } from '../tenants/run-time-shards';
import { readGroupSequences } from './group-sequences';
import type { ListedSequence } from './sequences';

/**
 * The members of one group. A task's own list is not enough to assign slots by: it lacks tenants
 * created since the task began, and all tenants if `--database` names only configured entries.
 */
export class Roster {
  readonly task: Task;
  readonly members: DatabaseConfig[];
  readonly #runTime: Map<string, RunTimeShard>;
  /** The entries that have a schema to themselves, by that schema. */
  #homes: Map<string, DatabaseConfig[]>;
  #directories: readonly DatabaseConfig[] | undefined;
  /** A task that names its entries must work without a directory, which may have none of its tenants. */
  readonly #mayGiveUp: boolean;
  #hasGivenUp = false;

  /** Without `directories`, it looks for them when it first lists the tenants. */
  constructor(
    task: Task,
    members: readonly DatabaseConfig[],
    directories?: readonly DatabaseConfig[],
  ) {
    this.task = task;
    this.members = [...members];
    this.#runTime = new Map(task.runTime);
    this.#directories = directories;
    this.#mayGiveUp = !directories && !task.listsTenants;
    this.#homes = this.#homesWith([]);
  }

  /**
   * Adds the tenants that are ready by now to `members`, and returns the sequences of those that are
   * being created. Only its creator may alter such a tenant, but it may hold a slot.
   */
  async update(): Promise<ListedSequence[]> {
    if (this.#hasGivenUp) return [];
    try {
      return await this.#list();
    } catch (error) {
      if (!this.#mayGiveUp) throw error;
      this.#hasGivenUp = true;
      this.task.warn(
        'CONNECTS_TO_DIRECTORY_UNREACHED',
        `The tenants could not be listed, so any in the group of ${this.members[0]?.name} are left out, and may share a slot. If there are some, run db:sequences:interleave with no --database. ${(error as Error).message}`,
      );
      return [];
    }
  }

  async #list(): Promise<ListedSequence[]> {
    const { task } = this;
    this.#directories ??= await task.findDirectories();
    // In this order, a tenant that becomes ready meanwhile is in both lists, and never in neither.
    const unfinished = await unfinishedShards(task, this.#directories);
    const ready = await runTimeShards(task, this.#directories, [...this.#runTime.values()]);
    for (const shard of ready) this.#runTime.set(shard.config.name, shard);
    const groups = new Groups(task);
    const inGroup = (shards: readonly Pick<RunTimeShard, 'config'>[]): Promise<DatabaseConfig[]> =>
      groups.beside(
        this.members[0] as DatabaseConfig,
        shards.map(({ config }) => config),
      );
    this.members.push(...(await inGroup(ready)));
    this.#homes = this.#homesWith(unfinished.map(({ config }) => config));

    const { byMember } = await readGroupSequences(task, await inGroup(unfinished));
    // Until a tenant's schema has its tables, its search path leads to the template's.
    return unfinished.flatMap(({ config, schema }) =>
      (byMember.get(config) ?? []).filter((one) => isWithin(schema, one)),
    );
  }

  /**
   * Where to take the group's lock, given the members that exist. Where possible, it does not depend
   * on which tenants a task knows of.
   */
  async lockedOn(existing: readonly DatabaseConfig[]): Promise<DatabaseConfig> {
    const configured = existing.find(({ name }) => !this.#runTime.has(name));
    if (configured) return configured;
    for (const directory of this.#directories ?? [])
      if (await this.task.sessions.canOwn(directory)) return directory;
    return existing[0] as DatabaseConfig;
  }

  /** An entry with no search path sees every schema, and so the sequences of other shards too. */
  isOwn(config: DatabaseConfig, { columns }: ListedSequence): boolean {
    if (config.schemaSearchPath !== undefined) return true;
    const { identities } = this.task;
    return !columns.some(
      ({ schema }) =>
        schema !== 'public' &&
        this.#homes.get(schema)?.some((other) => identities.areOne(config, other)),
    );
  }

  /** A tenant's migrations change only its schema, though its search path leads on to others. */
  mayHaveMade(config: DatabaseConfig, sequence: ListedSequence): boolean {
    return isWithin(this.#runTime.get(config.name)?.schema, sequence);
  }

  checkOwnTenant(ask: Ask, config: DatabaseConfig): Promise<void> {
    const { name, identities } = this.task;
    return checkOwnTenant(ask, { name, identities, runTime: this.#runTime }, config);
  }

  #homesWith(unfinished: readonly DatabaseConfig[]): Map<string, DatabaseConfig[]> {
    const tenants = [...this.#runTime.values()].map(({ config }) => config);
    return groupBy([...this.members, ...tenants, ...unfinished], configuredHome);
  }
}

function isWithin(schema: string | undefined, { columns }: ListedSequence): boolean {
  return schema === undefined || columns.some((one) => one.schema === schema);
}
