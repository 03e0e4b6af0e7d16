import type { DatabaseConfig } from '../../config/database-config';
import { taskConfigOf, type ShardSite } from '../../directory/template';
import { listNames } from '../../errors';
import type { DirectoryTask } from '../directory-task';
import { endsOf, readGroupSequences, readOwners, seemsInterleaved } from './group-sequences';
import { Groups } from '../migrations/groups';
import { Interleaving } from './interleave';
import { runTimeShards } from '../tenants/run-time-shards';
import { areApart, copiesByName, hasRoom, looksInterleaved, strideOf } from './slots';
import type { Task } from '../task';

/** A group as a task found it. */
interface Before {
  readonly stride?: bigint | undefined;
  /** Its sequences. One of these that is not interleaved may have been skipped on purpose. */
  readonly names?: ReadonlySet<string> | undefined;
}

interface SequenceWatch {
  /** Whether `interleave` is sure to visit this database. */
  visits(config: DatabaseConfig): boolean;
  interleave(): Promise<void>;
}

/**
 * Notes the sequences of the groups that are about to change. In a group that was interleaved,
 * `interleave` then does the same for new sequences and new databases, or warns of what it could not.
 */
export async function watchSequences(
  task: Task,
  groups: Groups,
  configs = task.selected,
): Promise<SequenceWatch> {
  const watched = new Map<readonly DatabaseConfig[], Before>();
  for (const { members } of new Set(await Promise.all(configs.map((one) => groups.of(one))))) {
    const seems = members.length > 1 && (await seemsInterleaved(task, members));
    // An empty group may be about to load the dump of one that is interleaved.
    if (seems === undefined) watched.set(members, {});
    if (!seems) continue;
    const { all } = await readGroupSequences(task, members);
    watched.set(members, { stride: strideOf(all), names: new Set(all.map(({ name }) => name)) });
  }
  const visited = new Set(
    [...watched].flatMap(([members, { names }]) => (names ? members : endsOf(members))),
  );
  return {
    visits: (config) => visited.has(config),
    async interleave(): Promise<void> {
      for (const [members, before] of watched) {
        if (before.names || (await seemsInterleaved(task, members)))
          await catchUp(task, members, before);
      }
    },
  };
}

/** Gives a new tenant's database or schema a slot, if its group is interleaved, and says whether it is. */
export async function interleaveTenant(
  { task, store }: DirectoryTask,
  site: ShardSite,
): Promise<boolean> {
  const own = taskConfigOf(task.topology, site);
  const membersOf = async (): Promise<readonly DatabaseConfig[]> =>
    (await new Groups(task).of(own)).members;
  if (!(await seemsInterleaved(task, await membersOf()))) return false;
  const others = await runTimeShards(task, [store.database.config]);
  for (const one of others) task.runTime.set(one.config.name, one);
  task.all = [
    ...task.all.filter(({ name }) => !task.runTime.has(name)),
    ...[...task.runTime.values()].map(({ config }) => config),
  ];
  await catchUp(task, await membersOf(), {});
  return true;
}

/**
 * Interleaves the group's new sequences and databases. It warns and never throws, since the task's
 * own work is done.
 */
async function catchUp(
  task: Task,
  members: readonly DatabaseConfig[],
  before: Before,
): Promise<void> {
  const found = await readGroupSequences(task, members);
  const stride = before.stride ?? strideOf(found.all);
  if (stride === undefined) return;
  const leave = (names: Iterable<string>, reason: string): void =>
    task.warn(
      'CONNECTS_TO_NOT_INTERLEAVED',
      `Two databases can give out the same ids from ${listNames(names)}. ${reason} Run db:sequences:interleave --stride ${stride}.`,
    );

  const all = [...copiesByName(found.all)];
  const wanted = new Set(
    all.flatMap(([name, copies]) => {
      const wasInterleaved = copies.some(
        (one) => looksInterleaved(one) && one.increment === stride,
      );
      return wasInterleaved && !areApart(copies) ? name : [];
    }),
  );
  const added = all.filter(
    ([name, copies]) => before.names?.has(name) === false && !copies.some(looksInterleaved),
  );
  try {
    const ownerOf = added.length > 0 ? await readOwners(task, found) : undefined;
    for (const [name, copies] of added.filter(([one]) => ownerOf?.(one) !== 'shared')) {
      if (copies.some(({ increment }) => increment !== 1n)) leave([name], 'It has its own step.');
      else if (copies.some(({ most, last }) => !hasRoom(most, last, stride)))
        leave([name], 'It has too little room: make it and its column bigint.');
      // The next migration that adds rows there would give them other ids on each shard.
      else if (ownerOf?.(name) === 'unknown' && copies.some(({ isUsed }) => isUsed))
        leave(
          [name],
          'Its table has rows already, so ignore this if every shard is to have the same rows.',
        );
      else wanted.add(name);
    }
    if (wanted.size === 0) return;
    await task.sessions.stopKeeping();
    if (found.unreached.length > 0)
      return leave(wanted, `${listNames(found.unreached)} did not answer.`);
    const scope = {
      stride: Number(stride),
      isWanted: (one: string) => wanted.has(one),
      waits: true,
    };
    const results = await new Interleaving(task, [...found.byMember.keys()], scope).run();
    const failures = results.filter(({ ok }) => !ok);
    const failure = failures.find(({ code }) => code !== 'SKIPPED') ?? failures[0];
    if (failure) leave(wanted, `${failure.name}: ${failure.error}`);
  } catch (error) {
    leave([...wanted, ...added.map(([name]) => name)], (error as Error).message);
  }
}
