import type { DatabaseConfig } from '../../config/database-config';
import type { Ask } from '../../postgres/request';
import { checkOwnTenant } from '../databases/claims';
import { Groups } from '../migrations/groups';
import type { Task } from '../task';
import { runTimeShards, unfinishedShards, type RunTimeShard } from '../tenants/run-time-shards';

/** What a directory lists beyond the members that were already known. */
interface Listed {
  readonly added: readonly DatabaseConfig[];
  /** Tenants that are being created. Only its creator may alter one, but it may hold a slot. */
  readonly unfinished: readonly DatabaseConfig[];
}

/**
 * The members of one group. A task's own list is not enough to assign slots by: it lacks tenants
 * created since the task began, and all tenants if `--database` names only configured entries.
 */
export class Roster {
  readonly task: Task;
  readonly members: DatabaseConfig[];
  readonly #runTime: Map<string, RunTimeShard>;
  #directories: readonly DatabaseConfig[] | undefined;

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
  }

  /** Adds the tenants that are ready by now to `members`. */
  async update(): Promise<Listed> {
    const { task } = this;
    this.#directories ??= await task.findDirectories();
    // In this order, a tenant that becomes ready meanwhile is in both lists, and never in neither.
    const unfinished = await unfinishedShards(task, this.#directories);
    const ready = await runTimeShards(task, this.#directories, [...this.#runTime.values()]);
    for (const shard of ready) this.#runTime.set(shard.config.name, shard);
    const groups = new Groups(task);
    const first = this.members[0] as DatabaseConfig;
    const added = await groups.beside(
      first,
      ready.map(({ config }) => config),
    );
    this.members.push(...added);
    return { added, unfinished: await groups.beside(first, unfinished) };
  }

  /**
   * Where to take the group's lock, given the members that exist. It must not depend on which
   * tenants a task knows of.
   */
  lockedOn(existing: readonly DatabaseConfig[]): DatabaseConfig {
    const configured = existing.find(({ name }) => !this.#runTime.has(name));
    return (configured ?? this.#directories?.[0] ?? existing[0]) as DatabaseConfig;
  }

  checkOwnTenant(ask: Ask, config: DatabaseConfig): Promise<void> {
    const { name, identities } = this.task;
    return checkOwnTenant(ask, { name, identities, runTime: this.#runTime }, config);
  }
}
