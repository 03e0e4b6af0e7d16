import type { Client } from 'pg';
import type { DatabaseConfig } from '../../config/database-config';
import { TenantSchema } from '../../postgres/tenant-schema';
import { explainPrelude } from '../../postgres/settings';
import { warn } from '../../config/warning';
import { hasSchema } from '../admin/home-schema';
import type { Task } from '../task';

/** A tenant that is one schema of a database that others share. */
export interface SchemaTenant {
  readonly task: Task;
  readonly config: DatabaseConfig;
  readonly schema: string;
}

export function schemaTenantOf(task: Task, config: DatabaseConfig): SchemaTenant | undefined {
  const schema = task.runTime.get(config.name)?.schema;
  return schema === undefined ? undefined : { task, config, schema };
}

/**
 * Checks that a tenant's schema exists and is usable. A task's session sets its search path at
 * login, so it lacks the prelude that checks this for the app.
 */
export async function checkSchemaUsable(
  client: Client,
  task: Task,
  config: DatabaseConfig,
): Promise<void> {
  const tenant = schemaTenantOf(task, config);
  if (!tenant) return;
  const { setting } = new TenantSchema(tenant.schema, config);
  await client.query(`SELECT ${setting.precondition?.sql}`).catch((error: Error) => {
    throw explainPrelude(error, [setting]);
  });
}

/**
 * Warns if a tenant's schema is missing. Migrations are about to recreate it, which would hide that
 * its data was lost.
 */
export async function warnOfLostSchema(
  client: Client,
  { config, schema }: SchemaTenant,
): Promise<void> {
  if (await hasSchema(client, schema)) return;
  warn(
    'CONNECTS_TO_SCHEMA_MISSING',
    `The schema of the tenant ${config.name} is missing, so its migrations start from nothing. If it had rows, restore them from a backup.`,
  );
}
