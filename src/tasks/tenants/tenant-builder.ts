import { existsSync } from 'node:fs';
import type { Client } from 'pg';
import type { DatabaseConfig } from '../../config/database-config';
import type { Topology } from '../../connections/topology';
import { rolesOf, taskConfigOf, type ShardSite } from '../../directory/template';
import { createDatabase, type ServerAccess } from '../databases/database-server';
import { checkDeployed } from '../migrations/deploy';
import type { DirectoryTask } from '../directory-task';
import { readDump } from '../dumps/dump-format';
import { applyDump } from '../dumps/dump-loader';
import { needsReplay } from '../dumps/dump-rows';
import { Groups } from '../migrations/groups';
import { grantUsage, homeSchema } from '../admin/home-schema';
import { isolateBuilt } from '../isolation/upkeep';
import { withMigrationLock } from '../migrations/migration-lock';
import { interleaveTenant } from '../sequences/later-sequences';
import { allPending, migrateOne, type Migrated } from '../migrations/migrator';
import { replayed } from '../admin/replay';
import { dumpFileOf } from '../dumps/schema-dump';
import { runOn, seedDatabase, type Script } from '../scripts';

export interface Built {
  /** The migrations that ran, after the group's dump if it has one. */
  readonly applied: string[];
  readonly seeded: boolean;
}

/** A tenant's server can also be reached through its template's own database. */
export function accessFor(topology: Topology, { template }: ShardSite): ServerAccess {
  return { through: [taskConfigOf(topology, { name: '', template }).address.database] };
}

/** Creates, loads, migrates and seeds a tenant that nobody else can reach yet. */
export async function buildTenant(
  run: DirectoryTask,
  directory: Client,
  key: string,
  site: ShardSite,
  seed: Script | undefined,
): Promise<Built & { whenReady(this: void): Promise<void> }> {
  const { task, link } = run;
  const config = taskConfigOf(task.topology, site);
  const managers = task.topology.managers.filter(({ directory }) => directory === link);
  const { topology } = task;
  const roles = rolesOf(site.template ?? {});
  const entriesOf = (names: readonly string[]): DatabaseConfig[] =>
    names.map((name) => topology.redirected(topology.configurations.resolve(name)));
  const usersOf = (configs: readonly DatabaseConfig[]): string[] =>
    configs.map(({ address }) => address.user);
  const entries = entriesOf(Object.values(roles).flat());
  const users = usersOf(
    entriesOf(Object.entries(roles).flatMap(([role, names]) => (role === 'tasks' ? [] : names))),
  );
  task.runTime.set(config.name, { config, managers, key, schema: site.schema, users });
  task.all = [...task.all, config];
  const group = await new Groups(task).of(config);
  await checkDeployed(directory, group);

  await createDatabase(config, accessFor(task.topology, site));
  const migrated: Partial<Migrated> = {};
  await task.withOwnSession(config, async (client) => {
    const file = dumpFileOf(task, group);
    const dump = file && existsSync(file) ? await readDump(file) : undefined;
    const home = await homeSchema(client, config);
    // A dump that names another schema cannot be loaded here, so the migrations build the schema
    // instead.
    if (file && dump && (dump.home ?? home) === home && !needsReplay(dump, group))
      await applyDump(client, config, group, { file, dump, replace: false });
    await migrateOne(client, config, group, {}, allPending, migrated);
    if (site.schema !== undefined) await grantUsage(client, site.schema, usersOf(entries));
    // Without the app, a tenant's schema is isolated from its database's stored record.
    if (site.schema !== undefined || managers.some(({ isolatesRows }) => isolatesRows))
      await withMigrationLock(client, () => isolateBuilt({ task, client, config }));
  });
  const whenReady = await interleaveTenant(run, site, group);
  const seeded = await link.previewing(key, site, async () => {
    const hasSeeds = await seedDatabase(task, config);
    if (seed) await runOn(task, config, seed, true);
    return hasSeeds || seed !== undefined;
  });
  // Other processes hold no token for these writes, so they could read a replica that lacks them.
  await replayed(config, entries);
  return { applied: migrated.applied ?? [], seeded, whenReady };
}
