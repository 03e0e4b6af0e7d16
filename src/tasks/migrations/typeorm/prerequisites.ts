import { escapeIdentifier, type Client } from 'pg';
import type { DataSource, EntityMetadata } from 'typeorm';
import type { DatabaseConfig } from '../../../config/database-config';
import { metadataTableOf, type AppOptions } from '../../app/app-options';

// TypeORM installs these extensions on connecting, so the migrations that it generates take them
// for granted.
const EXTENSIONS: Readonly<Record<string, RegExp>> = {
  'uuid-ossp': /uuid_generate_v4/,
  citext: /" citext\b/,
  hstore: /" hstore\b/,
  ltree: /" ltree\b/,
  cube: /" cube\b/,
  postgis: /" (geometry|geography)\b/,
  vector: /" (vector|halfvec)\b/,
  btree_gist: /EXCLUDE USING gist/i,
};

const GENERATES_UUIDS = /generationStrategy:\s*['"]uuid/;

const EXTENSION_OF_TYPE = new Map<unknown, string>([
  ...['citext', 'hstore', 'cube', 'ltree', 'vector'].map((type) => [type, type] as const),
  ['halfvec', 'vector'],
  ['geometry', 'postgis'],
  ['geography', 'postgis'],
]);

const WRITES_METADATA = /generatedType:\s*['"]STORED|\.createView\([^;]*,\s*true\s*,?\s*\)/i;

/** TypeORM learns what to install from the entities. A task may have only the migrations' text. */
export async function installPrerequisites(
  client: Client,
  config: DatabaseConfig,
  dataSource: DataSource,
  sources: readonly string[],
): Promise<void> {
  const source = sources.join('\n').replaceAll('\\"', '"');
  const options: AppOptions = dataSource.options;
  for (const name of options.installExtensions === false ? [] : extensionsFor(dataSource, source)) {
    if (new RegExp(`CREATE EXTENSION "?${escaped(name)}`, 'i').test(source)) continue;
    const schema = /\bpublic\b/.test(config.schemaSearchPath ?? '') ? ' SCHEMA public' : '';
    // As in TypeORM, a user who may not install one finds out from the migration that needs it.
    await client
      .query(`CREATE EXTENSION IF NOT EXISTS ${escapeIdentifier(name)}${schema}`)
      .catch(() => {});
  }

  // TypeORM also assumes that its metadata table for views and generated columns exists.
  const own = metadataTableOf(options);
  const schema = options.schema ? `${escapeIdentifier(options.schema)}.` : '';
  const table = `${schema}${escapeIdentifier(own)}`;
  const has = (before: string): boolean =>
    new RegExp(`(${before})${escaped(own)}\\b`, 'i').test(source);
  const isUsed = has('(INSERT INTO|DELETE FROM) \\S*') || WRITES_METADATA.test(source);
  if (!isUsed || has('CREATE TABLE \\S*|name:\\s*[\'"`]')) return;
  await client.query(`CREATE TABLE IF NOT EXISTS ${table}
    (type varchar NOT NULL, database varchar, schema varchar, "table" varchar, name varchar, value text)`);
}

/** The extensions that an entity's column types and exclusions need. */
export function extensionsOf({ columns, exclusions }: EntityMetadata): string[] {
  return [
    ...columns.flatMap(({ type }) => EXTENSION_OF_TYPE.get(type) ?? []),
    ...exclusions.map(() => 'btree_gist'),
  ];
}

function extensionsFor(dataSource: DataSource, source: string): Set<string> {
  const { uuidExtension = 'uuid-ossp', extensions = [] }: AppOptions = dataSource.options;
  // The other entities may live in other databases.
  const entities = dataSource.entityMetadatas.filter(({ tableName }) => source.includes(tableName));
  const hasUuids =
    GENERATES_UUIDS.test(source) ||
    entities.some(({ columns }) => columns.some((one) => one.generationStrategy === 'uuid'));
  return new Set([
    ...(hasUuids ? [uuidExtension] : []),
    ...Object.keys(EXTENSIONS).filter((name) => EXTENSIONS[name]?.test(source)),
    ...entities.flatMap(extensionsOf),
    ...extensions,
  ]);
}

function escaped(text: string): string {
  return text.replace(/\W/g, '\\$&');
}
