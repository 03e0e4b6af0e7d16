import type { Client } from 'pg';
import type { DatabaseConfig } from '../../config/database-config';
import { ConfigurationError, listNames, quoteName } from '../../errors';
import { watchSequences } from '../sequences/later-sequences';
import { Task, type TaskReport, type TaskSource } from '../task';
import { retract } from './deploy';
import { Groups } from './groups';
import type { Migration } from './history';
import {
  checkMigratorOptions,
  migrateOne,
  MIGRATOR_OPTIONS,
  type Migrated,
  type MigratorOptions,
  type Planner,
} from './migrator';

/** A migration's version, or its whole name. */
export type Version = string | number;

/** What the commands that apply or revert migrations share: their databases, checks and loop. */
export class MigrationTask {
  readonly task: Task;
  readonly groups: Groups;
  readonly #options: MigratorOptions;

  private constructor(task: Task, groups: Groups, options: MigratorOptions) {
    this.task = task;
    this.groups = groups;
    this.#options = options;
  }

  static async start(
    name: string,
    source: TaskSource,
    options: MigratorOptions,
    own: string[],
  ): Promise<MigrationTask> {
    const task = await Task.start(name, source, options, [...MIGRATOR_OPTIONS, ...own]);
    return await MigrationTask.of(task, options);
  }

  static async of(task: Task, options: MigratorOptions): Promise<MigrationTask> {
    checkMigratorOptions(task.name, options);
    return new MigrationTask(task, await new Groups(task).loadSelected(), options);
  }

  async each(
    plannerFor: (config: DatabaseConfig) => Planner,
    configs = this.task.selected,
  ): Promise<TaskReport<Migrated>> {
    const later = this.#options.dryRun
      ? undefined
      : await watchSequences(this.task, this.groups, configs);
    const report = await this.task.each<Migrated>(
      async (config, partial) => {
        const group = await this.groups.of(config);
        const work = (client: Client): Promise<void> =>
          migrateOne(client, config, group, this.#options, plannerFor(config), partial);
        // A dry run takes no lock.
        if (this.#options.dryRun) await this.task.withClient(config, work);
        else await this.task.withOwnSession(config, work, { returns: later?.visits(config) });
        return {};
      },
      { canary: this.#options.canary, configs },
    );
    await later?.interleave();
    const undone = report.databases.flatMap(({ reverted = [], applied = [] }, at) => {
      const names = reverted.filter((name) => !applied.includes(name));
      return names.length > 0 ? [[configs[at] as DatabaseConfig, names] as const] : [];
    });
    if (undone.length > 0 && !this.#options.dryRun)
      await retract(this.task, this.groups, new Map(undone));
    return report;
  }

  /** The selected databases whose group has a migration. */
  async having(version: Version | undefined): Promise<Map<DatabaseConfig, Migration>> {
    if (version === undefined)
      throw new ConfigurationError(`${this.task.name} needs the version of a migration.`);
    const wanted = String(version);
    const targets = new Map<DatabaseConfig, Migration>();
    const known = new Set<string>();
    for (const config of this.task.selected) {
      const { migrations } = (await this.groups.of(config)).set;
      const [match, another] = migrations.filter(
        (one) => one.version === wanted || one.name === wanted,
      );
      if (another)
        throw new ConfigurationError(
          `${match?.name} and ${another.name} have the same version. Give the whole name.`,
        );
      if (match) targets.set(config, match);
      else for (const one of migrations.toReversed()) known.add(one.version);
    }
    if (targets.size > 0) return targets;
    throw new ConfigurationError(
      `No migration has the version or name ${quoteName(wanted)}. The versions: ${listNames(known)}.`,
    );
  }

  checkUndo(configs: readonly DatabaseConfig[]): void {
    this.checkSelection(configs);
    if (!this.#options.dryRun) this.task.checkDestructive();
  }

  /** Undoing the last migration of every database is rarely what is meant. */
  checkSelection(configs: readonly DatabaseConfig[]): void {
    if (configs.length < 2 || [this.#options.database ?? []].flat().length > 0) return;
    throw new ConfigurationError(
      `${this.task.name} would change the history of ${configs.length} databases. Name them with --database, which also takes a pattern such as 'shard_*'.`,
    );
  }
}
