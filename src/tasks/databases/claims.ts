import type { DatabaseConfig } from '../../config/database-config';
import {
  checkChangeable,
  readEnvironment,
  TENANT_SCHEMAS,
} from '../../postgres/environment-record';
import type { Ask } from '../../postgres/request';
import { configuredHome } from '../admin/home-schema';
import type { Identities } from '../admin/identities';
import type { RunTimeShard } from '../tenants/run-time-shards';
import type { Claim } from './environment-recorder';

/** What a task knows of its databases. */
interface Claimant {
  readonly name: string;
  readonly runTime: ReadonlyMap<string, RunTimeShard>;
  readonly identities: Identities;
}

export function claimOf(task: Claimant, config: DatabaseConfig): Claim {
  const { env } = config;
  const { directory, schema } = task.runTime.get(config.name) ?? {};
  if (schema !== undefined) return { env, schema: TENANT_SCHEMAS };
  const name = directory && task.identities.of(directory)?.databaseName;
  return { env, schema: configuredHome(config), directory: name };
}

/**
 * Refuses to change a run-time shard that belongs to another directory. The task may have found it
 * in a restored or cloned copy of that directory.
 */
export async function checkOwnTenant(
  ask: Ask,
  task: Claimant,
  config: DatabaseConfig,
): Promise<void> {
  if (!task.runTime.has(config.name)) return;
  const { schema, directory } = claimOf(task, config);
  checkChangeable(await readEnvironment(ask), { task: task.name, config, schema, directory });
}
