import type { DatabaseConfig } from '../../config/database-config';
import { taskConfigOf, type ShardSite } from '../../directory/template';
import { listNames } from '../../errors';
import type { DirectoryTask } from '../directory-task';
import {
  endsOf,
  readGroupSequences,
  readOwners,
  seemsInterleaved,
  type GroupSequences,
} from './group-sequences';
import { Groups } from '../migrations/groups';
import { Interleaving } from './interleaving';
import { Roster } from './roster';
import type { ListedSequence } from './sequences';
import { areApart, copiesByName, hasRoom, looksInterleaved, strideOf } from './slots';
import type { Task } from '../task';

/** A group's sequences as a task found them. Undefined if it had none, or if they are not known. */
type Before = readonly ListedSequence[] | undefined;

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
    const mayHaveSeveral = members.length > 1 || !task.listsTenants;
    const seems = mayHaveSeveral && (await seemsInterleaved(task, members));
    // An empty group may be about to load the dump of one that is interleaved.
    if (seems === undefined) watched.set(members, undefined);
    if (seems) watched.set(members, (await readGroupSequences(task, members)).all);
  }
  const visited = new Set(
    [...watched].flatMap(([members, before]) => (before ? members : endsOf(members))),
  );
  return {
    visits: (config) => visited.has(config),
    async interleave(): Promise<void> {
      for (const [members, before] of watched) {
        if (before || (await seemsInterleaved(task, members)))
          await catchUp(new Roster(task, members), before);
      }
    },
  };
}

/** Gives a new tenant's database or schema a slot, if its group is interleaved. */
export async function interleaveTenant(run: DirectoryTask, site: ShardSite): Promise<void> {
  const { task } = run;
  const { members } = await new Groups(task).of(taskConfigOf(task.topology, site));
  if (await seemsInterleaved(task, members))
    await catchUp(new Roster(task, members, [await run.sessionConfig()]), undefined);
}

/**
 * Interleaves the group's new sequences and databases. It warns and never throws, since the task's
 * own work is done.
 */
async function catchUp(roster: Roster, before: Before): Promise<void> {
  const { task } = roster;
  const { found, held, obstacle } = await survey(roster, before);
  const stride = strideOf(before ?? []) ?? strideOf([...found.all, ...held]);
  if (stride === undefined || (roster.members.length < 2 && held.length === 0 && !obstacle)) return;
  const leave = (names: Iterable<string>, reason: string): void =>
    task.warn(
      'CONNECTS_TO_NOT_INTERLEAVED',
      `Two databases can give out the same ids from ${listNames(names)}. ${reason} Run db:sequences:interleave --stride ${stride}.`,
    );

  const all = [...copiesByName(found.all)];
  const rivals = copiesByName([...found.all, ...held.filter((one) => one.increment === stride)]);
  const wanted = new Set(
    all.flatMap(([name, copies]) => {
      const wasInterleaved = copies.some(
        (one) => looksInterleaved(one) && one.increment === stride,
      );
      return wasInterleaved && !areApart(rivals.get(name) ?? []) ? name : [];
    }),
  );
  // One that was not interleaved before may have been skipped on purpose. One that was has been
  // dropped and created again.
  const earlier = copiesByName(before ?? []);
  const isNew = (name: string): boolean => earlier.get(name)?.some(looksInterleaved) ?? true;
  const added = all.filter(
    ([name, copies]) => before && isNew(name) && !copies.some(looksInterleaved),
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
    if (obstacle) return leave(wanted, obstacle);
    const scope = {
      stride: Number(stride),
      isWanted: (one: string) => wanted.has(one),
      existing: [...found.byMember.keys()],
    };
    const results = await new Interleaving(roster, scope).run();
    const failures = results.filter(({ ok }) => !ok);
    const failure = failures.find(({ code }) => code !== 'SKIPPED') ?? failures[0];
    if (failure) leave(wanted, `${failure.name}: ${failure.error}`);
  } catch (error) {
    leave([...wanted, ...added.map(([name]) => name)], (error as Error).message);
  }
}

interface Survey {
  readonly found: GroupSequences;
  /** The sequences of tenants that are being created. */
  readonly held: readonly ListedSequence[];
  /** Why part of the group is unknown. */
  readonly obstacle: string | undefined;
}

/** Reads the members that the task knows. Only if one has a new sequence does it look for more. */
async function survey(roster: Roster, before: Before): Promise<Survey> {
  const { task } = roster;
  let found = await readGroupSequences(task, roster.members);
  let held: readonly ListedSequence[] = [];
  let obstacle: string | undefined;
  const known = new Set(before?.map(({ identity }) => identity));
  if (found.all.some(({ identity }) => !known.has(identity))) {
    try {
      const { added, unfinished } = await roster.update();
      if (added.length > 0) found = await readGroupSequences(task, roster.members);
      held = (await readGroupSequences(task, unfinished)).all;
    } catch (error) {
      obstacle = `The tenants could not be listed. ${(error as Error).message}`;
    }
  }
  if (found.unreached.length > 0) obstacle = `${listNames(found.unreached)} did not answer.`;
  return { found, held, obstacle };
}
