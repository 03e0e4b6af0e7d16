import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { escapeIdentifier, type Client } from 'pg';
import type { DatabaseConfig } from '../../config/database-config';
import { ConnectsToError } from '../../errors';
import { quotedTable } from '../../postgres/names';
import { metadataTableOf } from '../app/app-options';
import { withChildEnvironment } from '../admin/client-files';
import { programPath } from '../admin/client-programs';
import { OWN_SCHEMA } from '../../postgres/own-tables';
import type { Dump } from './dump-format';
import type { Scope } from './dump-scope';
import { stableSql } from './dump-statements';
import type { Group } from '../migrations/groups';
import { homeSchema } from '../admin/home-schema';
import { checkNotRecordedElsewhere, pendingOf } from '../migrations/other-records';
import { appSchemaOf, type RecordTable } from '../migrations/record-tables';
import { metadataInserts } from '../migrations/typeorm/metadata';

// What these leave out belongs to a server, not to the app.
const FLAGS = [
  '--schema-only',
  '--no-owner',
  '--no-privileges',
  '--no-tablespaces',
  '--no-publications',
  '--no-subscriptions',
  '--no-security-labels',
  '--no-password',
  '--encoding=UTF8',
];
// These settings change how pg_dump prints the same schema, so they are fixed.
const SETTINGS = '-c timezone=UTC -c standard_conforming_strings=on -c quote_all_identifiers=off';

/** The caller holds the migration lock, so that the records and the schema agree. */
export async function takeDump(
  client: Client,
  config: DatabaseConfig,
  group: Group,
  scope: Scope,
): Promise<Dump> {
  const { task, set } = group;
  const history = await set.historyOn(client, config);
  const states = await history.states();
  // Otherwise the dump would have those migrations' tables but not their names, and they would run
  // again after a load.
  await checkNotRecordedElsewhere(client, config, group, history, pendingOf(states));
  const failed = states.find(({ state }) => state === 'failed');
  if (failed) {
    throw new ConnectsToError(
      'MIGRATION_UNFINISHED',
      `${failed.name} began and did not finish, so the schema may be half changed. Run db:migrate:resolve first, or dump another database with --database.`,
    );
  }
  const home = await homeSchema(client, config);
  const named = scope === 'all' ? [] : scope === 'own' ? [home] : scope;
  const output = await runPgDump(config, [
    ...named.map((schema) => `--schema=${escapeIdentifier(schema)}`),
    `--exclude-schema=${OWN_SCHEMA}`,
    // With --schema, pg_dump leaves out extensions unless they are asked for.
    ...(named.length > 0 ? ['--extension=*'] : []),
    ...(await recordTables(client, home, history.tables)).map(
      (table) => `--exclude-table=${table}`,
    ),
  ]);
  const { sql, schemas } = stableSql(output, scope === 'own' ? home : undefined);
  const metadata = {
    schema: (await appSchemaOf(task, config)) ?? home,
    name: metadataTableOf(task.app),
  };
  const isDumped = scope !== 'own' || metadata.schema === home;
  const inserts = isDumped ? await metadataInserts(client, metadata, scope === 'own') : [];
  const hasPublic = scope === 'all' || named.includes('public');
  return {
    home: scope === 'own' ? undefined : home,
    schemas: [...(hasPublic ? ['public'] : []), ...schemas].filter((name) => name !== home),
    migrations: states
      .filter(({ state }) => state === 'applied' || state === 'changed')
      .map(({ name }) => name),
    sql: [sql, ...inserts].join('\n\n'),
  };
}

/**
 * The migrations tables are left out of the dump. Their rows differ between databases, and a load
 * writes them again.
 */
async function recordTables(
  client: Client,
  home: string,
  tables: readonly RecordTable[],
): Promise<string[]> {
  const { rows } = await client.query<{ schema: string; name: string }>(
    `WITH records AS (
       SELECT c.oid FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
        WHERE (nspname, relname) IN (SELECT * FROM unnest($2::name[], $3::name[]))
           OR nspname IN ($1, current_schema()) AND starts_with(relname, 'connects_to_unfinished'))
     SELECT nspname AS schema, relname AS name
       FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
      WHERE c.oid IN (TABLE records) OR relkind = 'S' AND c.oid IN (
              SELECT objid FROM pg_depend WHERE classid = c.tableoid AND refobjid IN (TABLE records))`,
    [home, tables.map(({ schema }) => schema), tables.map(({ name }) => name)],
  );
  return rows.map(quotedTable);
}

function runPgDump(config: DatabaseConfig, flags: readonly string[]): Promise<string> {
  return withChildEnvironment(config, (env) => runWith(env, config, flags));
}

async function runWith(
  env: NodeJS.ProcessEnv,
  config: DatabaseConfig,
  flags: readonly string[],
): Promise<string> {
  const program = programPath('pg_dump');
  env.PGOPTIONS = `${env.PGOPTIONS ?? ''} ${SETTINGS}`;
  try {
    const { stdout } = await promisify(execFile)(program, [...FLAGS, ...flags], {
      env,
      maxBuffer: Infinity,
    });
    return process.platform === 'win32' ? stdout.replaceAll('\r\n', '\n') : stdout;
  } catch (error) {
    const { stderr, message } = error as Error & { stderr?: string };
    const cure = /version mismatch|unrecognized option/.test(stderr ?? '')
      ? 'Use a pg_dump of version 14 or later, and no older than the server: name its folder in POSTGRES_BIN.'
      : 'Check that the user may read every table, or limit the dump with schema_search_path.';
    throw new ConnectsToError(
      'SCHEMA_DUMP_FAILED',
      `pg_dump failed on ${config.name}: ${stderr?.trim() || message}. ${cure}`,
    );
  }
}
