import { escapeIdentifier, escapeLiteral, type Client } from 'pg';
import type { DatabaseConfig } from '../../config/database-config';
import { schemasOf } from '../../postgres/search-path';

/** The schemas of the configured search path, as the server reads their names. */
export function searchedSchemas({ schemaSearchPath = '' }: DatabaseConfig): string[] {
  return schemasOf(schemaSearchPath);
}

/** The schema of a database's own tables, which may not exist yet. */
export async function homeSchema(client: Client, config: DatabaseConfig): Promise<string> {
  const [first = 'public', second = 'public'] = searchedSchemas(config);
  if (first !== '$user') return first;
  const { rows } = await client.query<{ name: string | null }>('SELECT current_schema() AS name');
  return rows[0]?.name ?? second;
}

export async function hasSchema(client: Client, schema: string): Promise<boolean> {
  const { rowCount } = await client.query(
    'SELECT FROM pg_catalog.pg_namespace WHERE nspname = $1',
    [schema],
  );
  return Boolean(rowCount);
}

export async function ensureSchema(client: Client, schema: string): Promise<void> {
  // IF NOT EXISTS would ask for the CREATE privilege even when the schema exists.
  if (await hasSchema(client, schema)) return;
  await client.query(`CREATE SCHEMA ${escapeIdentifier(schema)}`);
}

/**
 * Grants USAGE on the schema. A user that is not a role on the server, as a pooler's may be, is
 * skipped.
 */
export async function grantUsage(
  client: Client,
  schema: string,
  users: readonly string[],
): Promise<void> {
  const { rows } = await client.query<{ name: string }>(
    `SELECT rolname AS name FROM pg_catalog.pg_roles
      WHERE rolname = ANY ($2) AND NOT pg_catalog.has_schema_privilege(oid, $1::text, 'USAGE')`,
    [schema, users],
  );
  const roles = rows.map(({ name }) => escapeIdentifier(name)).join(', ');
  if (roles) await client.query(`GRANT USAGE ON SCHEMA ${escapeIdentifier(schema)} TO ${roles}`);
}

/**
 * Puts `schema` first on the session's search path, and returns the path. By default the server
 * puts a schema named after the user first.
 */
export async function searchFirst(client: Client, schema: string): Promise<string> {
  const { rows } = await client.query<{ path: string }>(
    `SELECT CASE WHEN current_schema() = $1::name THEN path
                 ELSE set_config('search_path', concat_ws(',', $2::text, nullif(path, '')), false)
            END AS path
       FROM current_setting('search_path') AS path`,
    [schema, escapeIdentifier(schema)],
  );
  return rows[0]?.path ?? '';
}

/**
 * Returns a function that restores the current search path. It uses SHOW, which takes no snapshot.
 */
export async function keepSearchPath(client: Client): Promise<() => Promise<unknown>> {
  const { rows } = await client.query<{ search_path: string }>('SHOW search_path');
  const schemas = schemasOf(rows[0]?.search_path ?? '').map(escapeLiteral);
  return () => client.query(`SET search_path = ${schemas.join(', ') || "''"}`);
}

/** The schema of an entry's own tables, as far as its settings tell. */
export function configuredHome(config: DatabaseConfig): string {
  const [first = 'public'] = searchedSchemas(config);
  return first === '$user' && searchedSchemas(config).length === 1
    ? config.address.user
    : (searchedSchemas(config).find((name) => name !== '$user') ?? first);
}
