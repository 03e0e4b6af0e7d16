import { listNames } from '../../errors';
import type { Group } from '../migrations/groups';
import type { Dump } from './dump-format';

/**
 * Whether a new tenant must run the migrations and not load the dump, since a dump lacks the rows
 * that they insert. Those rows cannot be dumped apart from a tenant's own. If a migration's file
 * has been deleted, only the dump can build the schema.
 */
export function needsReplay(dump: Dump, { set }: Pick<Group, 'set'>): boolean {
  const known = new Set(set.migrations.map(({ name }) => name));
  return dump.migrations.every((name) => known.has(name)) && inserters(dump, set).length > 0;
}

/** Warns that a tenant which is built from the dump lacks the rows that its migrations insert. */
export function warnOfLostRows(
  file: string,
  dump: Dump,
  { set, task }: Pick<Group, 'set' | 'task'>,
): void {
  const names = inserters(dump, set);
  if (names.length === 0) return;
  task.warn(
    'CONNECTS_TO_DUMP_LACKS_ROWS',
    `A tenant was loaded from ${file}, which lacks any rows that these migrations insert: ${listNames(names)}. Put those rows in the seeds, or make the tenant with tenants:create while every migration of the dump has its file.`,
  );
}

function inserters(dump: Dump, set: Group['set']): string[] {
  const held = new Set(dump.migrations);
  return set.migrations
    .filter((migration) => held.has(migration.name) && set.mayInsertRows(migration))
    .map(({ name }) => name);
}
