import type { Client } from 'pg';
import type { DatabaseConfig } from '../../config/database-config';
import { ConnectsToError, listNames } from '../../errors';
import { withConnection } from '../../postgres/admin';
import { tenantLock } from '../../directory/store/tables';
import { withLock } from '../admin/advisory-lock';
import { askOn } from '../admin/client';
import { Groups, type Group } from './groups';
import type { Task } from '../task';

// `db:migrate` records its migrations, and then waits for the tenants that are being created.
// `createTenant` records its tenant, and then reads those migrations. Whichever runs second sees
// the other, so no new tenant misses a migration.

/**
 * Records this release's migrations in each directory, and waits for tenants that are being
 * created. A task that applies every migration calls it before it lists the tenants.
 */
export async function announcing(task: Task): Promise<void> {
  if (task.directories.length === 0) return;
  const groups = new Groups(task);
  const deployed = new Map<string, string[]>();
  for (const config of task.configurations.configsFor({ includeHidden: true })) {
    // Any entry may be a template, and one that takes no tasks may have no migrations here.
    const group = config.replica ? undefined : await groups.of(config).catch(() => undefined);
    if (group)
      deployed.set(
        pathsOf(group),
        group.set.migrations.map(({ name }) => name),
      );
  }
  for (const directory of task.directories) {
    await task.withOwnSession(
      directory,
      async (client) => {
        const ask = askOn(client);
        for (const entry of task.options.database === undefined ? deployed : []) {
          await ask(
            `INSERT INTO connects_to.deployed VALUES ($1, $2)
               ON CONFLICT (paths) DO UPDATE SET migrations = excluded.migrations`,
            entry,
          );
        }
        for (const { kind, tenant } of await ask(
          "SELECT kind, tenant FROM connects_to.shards WHERE state = 'creating'",
        ))
          await withLock(
            client,
            tenantLock(kind as string, tenant as string),
            'The maker of a tenant',
            async () => {},
          );
      },
      { returns: true },
    );
  }
}

/**
 * Removes reverted migrations from the directories, so that a release without them can create
 * tenants again.
 */
export async function retract(
  task: Task,
  groups: Groups,
  undone: Map<DatabaseConfig, readonly string[]>,
): Promise<void> {
  await task.sessions.stopKeeping();
  for (const directory of task.directories) {
    await withConnection(directory, async (ask) => {
      const names = new Map<string, Set<string>>();
      for (const [config, reverted] of undone) {
        const paths = pathsOf(await groups.of(config));
        names.set(paths, new Set([...(names.get(paths) ?? []), ...reverted]));
      }
      for (const [paths, gone] of names) {
        await ask(
          `UPDATE connects_to.deployed SET migrations = ARRAY(SELECT unnest(migrations) EXCEPT SELECT unnest($2::text[]))
            WHERE paths = $1`,
          [paths, [...gone]],
        );
      }
    });
  }
}

/** Raises if other tenants have been given a migration whose file this process lacks. */
export async function checkDeployed(directory: Client, group: Group): Promise<void> {
  const [row] = await askOn(directory)(
    'SELECT migrations FROM connects_to.deployed WHERE paths = $1',
    [pathsOf(group)],
  );
  const own = new Set(group.set.migrations.map(({ name }) => name));
  const lacking = ((row?.migrations ?? []) as string[]).filter((name) => !own.has(name));
  if (lacking.length === 0) return;
  throw new ConnectsToError(
    'MIGRATIONS_PENDING',
    `The last db:migrate had migrations that this process lacks: ${listNames(lacking)}. Create the tenant from the new release. If they were removed on purpose, run db:migrate from this one.`,
  );
}

function pathsOf({ paths }: Group): string {
  return paths.toSorted().join('\n');
}
