import type { DatabaseConfig } from '../../config/database-config';
import { listNames } from '../../errors';
import { readGroupSequences, readOwners, type GroupSequences } from './group-sequences';
import { Interleaving } from './interleaving';
import type { Roster } from './roster';
import type { ListedSequence } from './sequences';
import {
  areApart,
  copiesByName,
  hasRoom,
  identitiesOf,
  isStrideInUse,
  looksInterleaved,
  strideOf,
} from './slots';

/** The sequences that members had before a task changed them. The members it lacks are unchanged. */
export type Before = ReadonlyMap<DatabaseConfig, readonly ListedSequence[]>;

interface Survey {
  readonly found: GroupSequences;
  /** Each member's sequences before the task. */
  readonly earlier: Before;
  /** The identities of the sequences that the task made. */
  readonly made: ReadonlySet<string>;
  /** The sequences of tenants that are being created. */
  readonly held: readonly ListedSequence[];
  /** Why part of the group is unknown. */
  readonly obstacle: string | undefined;
}

/**
 * Interleaves the group's new sequences and databases. It warns and never throws, since the task's
 * own work is done.
 */
export async function catchUp(roster: Roster, before: Before): Promise<void> {
  const { task } = roster;
  const { found, earlier, made, held, obstacle } = await survey(roster, before);
  const stride = strideOf([...earlier.values()].flat()) ?? strideOf([...found.all, ...held]);
  const isAlone = roster.members.length < 2 && held.length === 0 && !obstacle;
  if (stride === undefined || isAlone) return;
  const leave = (names: Iterable<string>, reason: string): void =>
    task.warn(
      'CONNECTS_TO_NOT_INTERLEAVED',
      `Two databases can give out the same ids from ${listNames(names)}. ${reason.replace(/\.?$/, '.')} Run db:sequences:interleave --stride ${stride}.`,
    );

  const all = [...copiesByName(found.all)];
  const hasNew = (copies: readonly ListedSequence[]): boolean =>
    copies.some(({ identity }) => made.has(identity));
  const wanted = new Set(
    all.flatMap(([name, copies]) =>
      isStrideInUse(copies, stride) && (hasNew(copies) || !areApart(copies)) ? name : [],
    ),
  );
  const added = all.filter(
    ([, copies]) =>
      hasNew(copies) && !copies.some(looksInterleaved) && plainOn(earlier, copies) !== 'all',
  );
  try {
    const ownerOf = added.length > 0 ? await readOwners(task, found) : undefined;
    for (const [name, copies] of added.filter(([one]) => ownerOf?.(one) !== 'shared')) {
      if (plainOn(earlier, copies) === 'some')
        leave(
          [name],
          'Some databases had it already, so ignore this if it was skipped on purpose.',
        );
      else if (copies.some(({ increment }) => increment !== 1n))
        leave([name], 'It has its own step.');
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
    const results = await new Interleaving(roster, {
      stride: Number(stride),
      isWanted: (one) => wanted.has(one),
      follows: { existing: [...found.byMember.keys()], made },
    }).run();
    const failures = results.filter(({ ok }) => !ok);
    const failure = failures.find(({ code }) => code !== 'SKIPPED') ?? failures[0];
    if (failure) leave(wanted, `${failure.name}: ${failure.error}`);
  } catch (error) {
    leave([...wanted, ...added.map(([name]) => name)], (error as Error).message);
  }
}

/**
 * How many members had the sequence before, and not interleaved. Empty members do not count, nor
 * do those that could not see it. On `all`, it was skipped. On `some`, it was either skipped and
 * rolled back elsewhere, or added by a run that did not finish.
 */
function plainOn(earlier: Before, copies: readonly ListedSequence[]): 'all' | 'some' | 'none' {
  const { name, isVisible } = copies[0] as ListedSequence;
  const had = [...earlier]
    .filter(([config, own]) => own.length > 0 && (isVisible || !config.schemaSearchPath))
    .map(([, own]) => own.some((one) => one.name === name && !looksInterleaved(one)));
  return had.every(Boolean) ? 'all' : had.some(Boolean) ? 'some' : 'none';
}

/** A task that changed members and made no sequence is spared the search for more tenants. */
async function survey(roster: Roster, before: Before): Promise<Survey> {
  const { task, members } = roster;
  const found = await readGroupSequences(task, members);
  const known = compare(roster, before, found);
  if (before.size > 0 && known.made.size === 0) return known;
  try {
    const count = members.length;
    const held = await roster.update();
    const whole = members.length > count ? await readGroupSequences(task, members) : found;
    return { ...compare(roster, before, whole), held };
  } catch (error) {
    return { ...known, obstacle: `The tenants could not be listed. ${(error as Error).message}` };
  }
}

function compare(roster: Roster, before: Before, { byMember, unreached }: GroupSequences): Survey {
  const ownOf = (config: DatabaseConfig, some: readonly ListedSequence[] = []): ListedSequence[] =>
    some.filter((one) => roster.isOwn(config, one));
  const now = new Map([...byMember].map(([config, some]) => [config, ownOf(config, some)]));
  const all = [...now.values()].flat();
  const earlier = new Map(
    roster.members.map((one) => [one, ownOf(one, before.get(one) ?? now.get(one))]),
  );
  const known = identitiesOf([...earlier.values()].flat());
  const made = [...now].flatMap(([config, own]) =>
    own.filter((one) => !known.has(one.identity) && roster.mayHaveMade(config, one)),
  );
  return {
    found: { byMember: now, all, unreached },
    earlier,
    made: identitiesOf(made),
    held: [],
    obstacle: unreached.length > 0 ? `${listNames(unreached)} did not answer.` : undefined,
  };
}
