import type { Client } from 'pg';
import type { DatabaseConfig } from '../config/database-config';

// TypeORM installs these on connecting, so the migrations that it generates take them for granted.
const EXTENSIONS: Readonly<Record<string, RegExp>> = {
  'uuid-ossp': /uuid_generate_v4|generationStrategy:\s*['"]uuid/,
  citext: /" citext\b/,
  hstore: /" hstore\b/,
  ltree: /" ltree\b/,
  cube: /" cube\b/,
  postgis: /" (geometry|geography)\b/,
  vector: /" (vector|halfvec)\b/,
  btree_gist: /EXCLUDE USING gist/i,
};

// The same goes for the table where it records views and generated columns.
const USES_METADATA =
  /(INSERT INTO|DELETE FROM) \S*typeorm_metadata\b|generatedType:\s*['"]STORED|\.createView\([^;]*,\s*true\s*,?\s*\)/i;
const MAKES_METADATA = /(CREATE TABLE \S*|name:\s*['"`])typeorm_metadata\b/i;
const METADATA = `CREATE TABLE IF NOT EXISTS typeorm_metadata
  (type varchar NOT NULL, database varchar, schema varchar, "table" varchar, name varchar, value text)`;

/** TypeORM learns what to install from the entities. A task may have only the migrations' text. */
export async function installPrerequisites(
  client: Client,
  config: DatabaseConfig,
  sources: readonly string[],
): Promise<void> {
  const source = sources.join('\n').replaceAll('\\"', '"');
  for (const [name, isUsed] of Object.entries(EXTENSIONS)) {
    if (!isUsed.test(source) || new RegExp(`CREATE EXTENSION "?${name}`, 'i').test(source))
      continue;
    const schema = /\bpublic\b/.test(config.schemaSearchPath ?? '') ? ' SCHEMA public' : '';
    // As in TypeORM, a user who may not install one finds out from the migration that needs it.
    await client.query(`CREATE EXTENSION IF NOT EXISTS "${name}"${schema}`).catch(() => {});
  }
  if (USES_METADATA.test(source) && !MAKES_METADATA.test(source)) await client.query(METADATA);
}
