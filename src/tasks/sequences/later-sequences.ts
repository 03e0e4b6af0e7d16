import type { DatabaseConfig } from '../../config/database-config';
import { taskConfigOf, type ShardSite } from '../../directory/template';
import { loginOf } from '../admin/identities';
import type { DirectoryTask } from '../directory-task';
import type { Group, Groups } from '../migrations/groups';
import type { Task } from '../task';
import { findDirectories, siblingOf } from '../tenants/run-time-shards';
import { catchUp, type Before } from './catch-up';
import { endsOf, mayBeInterleaved, readGroupSequences, seemsInterleaved } from './group-sequences';
import { Roster } from './roster';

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
  const watched = new Map<readonly DatabaseConfig[], Before | undefined>();
  for (const { members } of new Set(await Promise.all(configs.map((one) => groups.of(one))))) {
    const mayHaveSeveral = members.length > 1 || !task.listsTenants;
    const seems = mayHaveSeveral && (await seemsInterleaved(task, members));
    // An empty group may be about to load the dump of one that is interleaved.
    if (seems === undefined) watched.set(members, undefined);
    if (seems) watched.set(members, (await readGroupSequences(task, members)).byMember);
  }
  const visited = new Set(
    [...watched].flatMap(([members, before]) => (before ? members : endsOf(members))),
  );
  return {
    visits: (config) => visited.has(config),
    async interleave(): Promise<void> {
      for (const [members, before] of watched) {
        if (!before && !(await seemsInterleaved(task, members))) continue;
        const whole = new Map(members.map((one) => [one, before?.get(one) ?? []]));
        await catchUp(new Roster(task, members), whole);
      }
    },
  };
}

/**
 * Gives a new tenant's database or schema a slot, if its group is interleaved. It returns a check
 * to run once the tenant is ready, since a run that began meanwhile has left it alone.
 */
export async function interleaveTenant(
  run: DirectoryTask,
  site: ShardSite,
  { members }: Group,
): Promise<() => Promise<void>> {
  const { task } = run;
  const own = members.find(({ name }) => name === site.name) as DatabaseConfig;
  const witness = await witnessFor(
    run,
    site,
    members.filter((one) => one !== own),
  );
  const sample = witness ? [witness, ...members.filter((one) => one !== witness)] : members;

  let directories: Promise<DatabaseConfig[]> | undefined;
  const giveSlot = async (before: Before): Promise<void> => {
    // An app may have no login to an entry that it does not use.
    directories ??= findDirectories(task, () => {}).catch(async () => [await run.sessionConfig()]);
    await catchUp(new Roster(task, members, await directories), before);
  };
  const seems = await mayBeInterleaved(task, endsOf(sample));
  if (seems) await giveSlot(new Map([[own, []]]));
  return async () => {
    if (seems || (await mayBeInterleaved(task, [witness ?? own]))) await giveSlot(new Map());
  };
}

/**
 * The database that best shows whether a new tenant's group is interleaved: its template, which
 * has just answered. A template that takes no tasks is never interleaved, so then another tenant.
 */
async function witnessFor(
  run: DirectoryTask,
  site: ShardSite,
  others: readonly DatabaseConfig[],
): Promise<DatabaseConfig | undefined> {
  const { task } = run;
  const login = loginOf(taskConfigOf(task.topology, { name: '', template: site.template }));
  const template = others.find((one) => loginOf(one) === login);
  return template ?? (await siblingOf(task, await run.sessionConfig(), site)) ?? others[0];
}
