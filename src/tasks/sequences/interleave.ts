import type { DatabaseConfig } from '../../config/database-config';
import { ConfigurationError, listNames, quoteName } from '../../errors';
import { Groups } from '../migrations/groups';
import { Interleaving, type Interleaved } from './interleaving';
import { Roster } from './roster';
import { readSequenceNames } from './sequences';
import {
  Task,
  type DatabaseResult,
  type TaskOptions,
  type TaskReport,
  type TaskSource,
} from '../task';
import { checkCount } from '../../arguments';

/** The options of `interleaveSequences`. */
export interface InterleaveOptions extends TaskOptions {
  /** The step between one database's ids, and so the most databases in a group. By default 64. */
  readonly stride?: number | undefined;
  /** Sequences to leave alone, by name. */
  readonly skip?: string | readonly string[] | undefined;
}

/**
 * Makes the sequences of each group give out ids that no other of its databases has or will give.
 * Choosing a database chooses its whole group. A group of one is left alone unless it is chosen.
 *
 * @example
 * ```ts
 * const { ok } = await interleaveSequences(handler, { database: 'shard_*' });
 * ```
 */
export async function interleaveSequences(
  source: TaskSource,
  options: InterleaveOptions = {},
): Promise<TaskReport<Interleaved>> {
  const task = await Task.start('db:sequences:interleave', source, options, ['stride', 'skip']);
  checkCount(task.name, 'stride', options.stride, 2);
  const groups = await new Groups(task).loadSelected();
  const all = new Set(await Promise.all(task.selected.map((config) => groups.of(config))));
  const directories = task.listsTenants ? task.directories : undefined;
  const chosen = [...all]
    .filter(({ members }) => members.length > 1 || options.database)
    .map(({ members }) => new Roster(task, members, directories));
  if (!task.listsTenants) for (const roster of chosen) await roster.update();
  const configs = (): DatabaseConfig[] => chosen.flatMap(({ members }) => members);
  const skipped = [options.skip ?? []].flat();
  await checkSkipped(task, configs(), skipped);
  const isWanted = (name: string): boolean => !skipped.some((given) => isNamed(name, given));
  const databases: DatabaseResult<Interleaved>[] = [];
  for (const roster of chosen) {
    const results = await new Interleaving(roster, { stride: options.stride, isWanted }).run();
    const total = configs().length;
    for (const result of results) {
      databases.push(result);
      options.onProgress?.(result, databases.length, total);
    }
  }
  return { ok: databases.every(({ ok }) => ok), databases };
}

/**
 * Refuses an unknown name in `skip`. A typo would irreversibly alter the sequence that was meant to
 * be skipped.
 */
async function checkSkipped(
  task: Task,
  configs: readonly DatabaseConfig[],
  skipped: readonly string[],
): Promise<void> {
  if (skipped.length === 0 || configs.length === 0) return;
  const names = new Set<string>();
  const { ok } = await task.each(
    async (config) => {
      for (const name of await task.withClient(config, readSequenceNames)) names.add(name);
      return {};
    },
    { configs, quiet: true },
  );
  const unknown = skipped.find((given) => ![...names].some((name) => isNamed(name, given)));
  if (unknown === undefined) return;
  throw new ConfigurationError(
    `There is no sequence ${quoteName(unknown)} to skip${ok ? '' : ' in the databases that answered'}. The sequences: ${listNames(names)}.`,
  );
}

function isNamed(sequence: string, given: string): boolean {
  return given === sequence || given === sequence.replaceAll('"', '');
}
