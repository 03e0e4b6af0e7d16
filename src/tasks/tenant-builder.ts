import { existsSync } from 'node:fs';
import { setTimeout as delay } from 'node:timers/promises';
import type { Client } from 'pg';
import type { DatabaseConfig } from '../config/database-config';
import { withConnection } from '../postgres/maintenance';
import { rolesOf, taskConfigOf, type ShardSite } from '../tenants/template';
import { withClient } from './client';
import { createDatabase } from './database-server';
import { checkDeployed } from './deploy';
import type { DirectoryTask } from './directory-task';
import { readDump } from './dump-format';
import { applyDump } from './dump-loader';
import { Groups } from './groups';
import { homeSchema } from './home-schema';
import { allPending, migrateOne, type Migrated } from './migrator';
import { dumpFileOf } from './schema-dump';
import { runOn, seedDatabase, type Script } from './scripts';
import type { Task } from './task';

export interface Built {
  /** The migrations that ran, after the group's dump if it has one. */
  readonly applied: string[];
  readonly seeded: boolean;
}

const REPLAY_WAIT_MS = 5000;
const REPLAY_POLL_MS = 20;

/** Creates, loads, migrates and seeds a tenant that nobody else can reach yet. */
export async function buildTenant(
  { task, link }: DirectoryTask,
  directory: Client,
  key: string,
  site: ShardSite,
  seed: Script | undefined,
): Promise<Built> {
  const config = taskConfigOf(task.topology, site);
  const managers = task.topology.managers.filter(({ locator }) => locator === link);
  task.runTime.set(config.name, { config, managers, key, schema: site.schema });
  task.all = [...task.all, config];
  const group = await new Groups(task).of(config);
  await checkDeployed(directory, group);

  await createDatabase(config);
  const migrated: Partial<Migrated> = {};
  await withClient(config, async (client) => {
    const file = dumpFileOf(task, group);
    const dump = file && existsSync(file) ? await readDump(file) : undefined;
    const home = await homeSchema(client, config);
    // A dump that names its schema fits no other, and the migrations build the same.
    if (file && dump && (dump.home ?? home) === home)
      await applyDump(client, config, group, { file, dump, replace: false });
    await migrateOne(client, config, group, {}, allPending, migrated);
  });
  const seeded = await link.previewing(key, site, async () => {
    const hasSeeds = await seedDatabase(task, config);
    if (seed) await runOn(task, config, seed, true);
    return hasSeeds || seed !== undefined;
  });
  await replayed(task, config, site);
  return { applied: migrated.applied ?? [], seeded };
}

/** Other processes hold no token for these writes, so they could read a replica that lacks them. */
async function replayed(
  { topology }: Task,
  writer: DatabaseConfig,
  { template = {} }: ShardSite,
): Promise<void> {
  const replicas = Object.values(rolesOf(template))
    .flat()
    .map((name) => topology.redirected(topology.configurations.resolve(name)))
    .filter(({ replica }) => replica);
  if (replicas.length === 0) return;
  const [now] = await withConnection(writer, (ask) =>
    ask('SELECT pg_current_wal_flush_lsn() AS lsn'),
  );
  const deadline = performance.now() + REPLAY_WAIT_MS;
  const wait = (replica: DatabaseConfig): Promise<void> =>
    withConnection(replica.with({ database: 'postgres' }), async (ask) => {
      const behind = 'SELECT WHERE pg_is_in_recovery() AND pg_last_wal_replay_lsn() < $1';
      while (performance.now() < deadline && (await ask(behind, [now?.lsn]))[0])
        await delay(REPLAY_POLL_MS);
    });
  // One that is down or frozen is out of the rotation.
  const patience = delay(REPLAY_WAIT_MS, undefined, { ref: false });
  await Promise.race([Promise.allSettled(replicas.map(wait)), patience]);
}
