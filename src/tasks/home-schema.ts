import type { Client } from 'pg';
import type { DatabaseConfig } from '../config/database-config';

/** The schemas of the configured search path, as the server reads their names. */
export function searchedSchemas({ schemaSearchPath = '' }: DatabaseConfig): string[] {
  return [...schemaSearchPath.matchAll(/"((?:[^"]|"")*)"|[^,\s]+/g)].map(
    ([bare, quoted]) =>
      quoted?.replaceAll('""', '"') ?? bare.replace(/[A-Z]+/g, (part) => part.toLowerCase()),
  );
}

/** The schema of a database's own tables, which may not exist yet. */
export async function homeSchema(client: Client, config: DatabaseConfig): Promise<string> {
  const [first = 'public', second = 'public'] = searchedSchemas(config);
  if (first !== '$user') return first;
  const { rows } = await client.query<{ name: string | null }>('SELECT current_schema() AS name');
  return rows[0]?.name ?? second;
}
