import { escapeIdentifier, type Client } from 'pg';
import { keyword } from '../../sql/lexer';
import { withLock } from '../admin/advisory-lock';
import { ensureSchema, searchedSchemas } from '../admin/home-schema';
import { statementsOf, type ScriptStatement } from '../admin/sql-script';
import { createsExtension, unlessInstalled } from './create-extension';
import { MIGRATION_LOCK } from './migration-lock';
import { isTenantSchema } from './other-records';
import type { SchemaTenant } from './schema-tenant';

/**
 * Serializes CREATE EXTENSION, since tenants are created concurrently and without the migration
 * lock.
 */
const EXTENSION_LOCK = [MIGRATION_LOCK, 1] as const;

/** Installs the extensions that a script creates, as `shareExtension` does. */
export async function shareExtensionsOf(
  script: string,
  client: Client,
  tenant: SchemaTenant,
): Promise<void> {
  for (const statement of statementsOf(script).filter(createsExtension))
    await shareExtension(statement, client, tenant);
}

/**
 * Runs a tenant's CREATE EXTENSION in a schema of the template's search path, which every tenant
 * searches. It uses a separate session, so that it commits at once, outside the tenant's
 * transaction. The caller then sends the statement with IF NOT EXISTS, which makes its own session
 * see the new objects.
 */
export async function shareExtension(
  statement: ScriptStatement,
  client: Client,
  { task, config, schema: own }: SchemaTenant,
): Promise<void> {
  const { tokens } = statement;
  const words = tokens.map(keyword);
  const name = tokens[words[2] === 'if' ? 5 : 2]?.text ?? '';
  const path = searchedSchemas(config).filter((schema) => schema !== own);
  const found = await schemaOfExtension(client, name);
  const isMisplaced =
    found !== undefined &&
    ![...path, 'pg_catalog'].includes(found) &&
    (found === own || (await isTenantSchema(task, found)));
  if (found !== undefined && !isMisplaced) return;

  const clause = words.indexOf('schema');
  const stated = clause < 0 ? undefined : tokens[clause + 1]?.text;
  const shared = path.find((schema) => schema !== '$user') ?? 'public';
  const target = stated === undefined || stated === own ? shared : stated;
  const base = tokens[0]?.start ?? 0;
  const offsetOf = (at: number): number => (tokens[at]?.start ?? Infinity) - base;
  const sql =
    stated === own
      ? statement.sql.slice(0, offsetOf(clause)) + statement.sql.slice(offsetOf(clause + 2))
      : statement.sql;
  const { rows } = await client.query<{ lock: string; statement: string }>(
    "SELECT current_setting('lock_timeout') AS lock, current_setting('statement_timeout') AS statement",
  );

  await task.withOwnSession(config, (other) =>
    withLock(other, EXTENSION_LOCK, "Another tenant's CREATE EXTENSION", async () => {
      await other.query(
        `SELECT set_config('search_path', $1, false), set_config('lock_timeout', $2, false),
                set_config('statement_timeout', $3, false)`,
        [[target, ...path].map(escapeIdentifier).join(), rows[0]?.lock, rows[0]?.statement],
      );
      await ensureSchema(other, target);
      // Release 0.1 left it in the first tenant's schema, where it serves no other and is dropped with it.
      await other.query(
        isMisplaced
          ? `ALTER EXTENSION ${escapeIdentifier(name)} SET SCHEMA ${escapeIdentifier(target)}`
          : unlessInstalled(sql),
      );
    }),
  );
}

async function schemaOfExtension(client: Client, name: string): Promise<string | undefined> {
  const { rows } = await client.query<{ schema: string }>(
    `SELECT nspname AS schema FROM pg_catalog.pg_extension
       JOIN pg_catalog.pg_namespace n ON n.oid = extnamespace WHERE extname = $1`,
    [name],
  );
  return rows[0]?.schema;
}
