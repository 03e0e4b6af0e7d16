import { escapeLiteral, type Client } from 'pg';
import type { DatabaseConfig } from '../../config/database-config';
import { ConfigurationError, ConnectsToError, quoteName } from '../../errors';
import type { Dump } from './dump-format';
import { warnOfLostRows } from './dump-rows';
import { shareExtensionsOf } from '../migrations/shared-extensions';
import { schemaTenantOf } from '../migrations/schema-tenant';
import type { Group } from '../migrations/groups';
import { inTransaction } from '../admin/client';
import { ensureSchema, homeSchema, searchFirst } from '../admin/home-schema';
import { appSchemaOf } from '../migrations/record-tables';
import { statementsOf } from '../admin/sql-script';

// A function's body may name a table that comes later in the dump.
const BEGIN = `BEGIN;
  SET LOCAL check_function_bodies = off;
  SET LOCAL standard_conforming_strings = on;
  SET LOCAL xmloption = content;
  SET LOCAL statement_timeout = 0;
  SET LOCAL lock_timeout = '10s'`;

/** One transaction. With `replace`, it first empties the dump's schemas; else it drops nothing. */
export async function applyDump(
  client: Client,
  config: DatabaseConfig,
  { set, task }: Group,
  { file, dump, replace }: { file: string; dump: Dump; replace: boolean },
): Promise<void> {
  const home = await homeSchema(client, config);
  if (dump.home !== undefined && dump.home !== home) {
    throw new ConfigurationError(
      `${file} is for the schema ${quoteName(dump.home)}, and ${config.name} uses ${quoteName(home)}. Dump it again with this configuration, or set schema_dump: false and migrate.`,
    );
  }
  if (task.runTime.has(config.name)) warnOfLostRows(file, dump, { set, task });
  const tenant = schemaTenantOf(task, config);
  const load = async (): Promise<void> => {
    await ensureSchema(client, home);
    const path = await searchFirst(client, home);
    const search = (value: string): Promise<unknown> =>
      client.query(`SELECT pg_catalog.set_config('search_path', ${escapeLiteral(value)}, true)`);

    if (replace) await empty(client, [home, ...dump.schemas]);
    // pg_dump's SQL assumes an empty search path.
    if (dump.home !== undefined) await search('');
    await create(client, dump.sql);
    await search(path);
    await fillViews(client, dump.sql);

    const history = await set.historyOn(client, config);
    const held = new Set(dump.migrations);
    const all = await history.states();
    // Records in a schema of their own, such as meta.history, outlive the tables that they describe.
    if (replace && [home, ...dump.schemas].includes((await appSchemaOf(task, config)) ?? home)) {
      const gone = all.filter(({ name, state }) => state === 'applied' && !held.has(name));
      for (const one of gone) await history.resolve(one, 'rolled-back');
    }
    const states = all.filter(({ name }) => held.has(name));
    for (const one of states) if (one.state === 'failed') await history.resolve(one, 'applied');
    await history.adopt(states.filter(({ state }) => state === 'pending'));
  };
  try {
    if (tenant) await shareExtensionsOf(dump.sql, client, tenant);
    await inTransaction(client, load, { begin: BEGIN });
  } catch (cause) {
    throw new ConnectsToError(
      'SCHEMA_LOAD_FAILED',
      `${file} was not loaded, and nothing was changed: ${(cause as Error).message}. Mend the cause, or build the schema with db:migrate.`,
      { cause },
    );
  }
}

async function create(client: Client, script: string): Promise<void> {
  const rest: string[] = [];
  for (const { sql, tokens } of statementsOf(script)) {
    const needsSchema = /^CREATE (SCHEMA|EXTENSION .* WITH SCHEMA) /.test(sql);
    if (needsSchema) await ensureSchema(client, tokens.at(-1)?.text ?? '');
    if (!sql.startsWith('CREATE SCHEMA ')) rest.push(sql);
  }
  await client.query(rest.join('\n'));
}

/** pg_dump leaves materialized views unreadable, where their migration had filled them. */
async function fillViews(client: Client, script: string): Promise<void> {
  for (const { sql } of statementsOf(script)) {
    const name = /^CREATE MATERIALIZED VIEW ((?:"[^"]*"|[^\s"])+)/.exec(sql)?.[1];
    if (!name) continue;
    // A view whose refresh fails on empty tables, as by dividing by a count, stays unpopulated.
    await client
      .query(`SAVEPOINT fill; REFRESH MATERIALIZED VIEW ${name}; RELEASE fill`)
      .catch(() => client.query('ROLLBACK TO fill; RELEASE fill'));
  }
}

/** The schemas themselves stay, with their grants and extensions, which a dump could not restore. */
async function empty(client: Client, schemas: readonly string[]): Promise<void> {
  const { rows } = await client.query<{ sql: string }>(
    `SELECT format('DROP %s IF EXISTS %s CASCADE;', replace(type, ' object', ''), identity) AS sql
       FROM pg_depend d JOIN pg_namespace n ON n.oid = refobjid,
            pg_identify_object(classid, objid, 0)
      WHERE refclassid = n.tableoid AND nspname = ANY ($1) AND deptype = 'n' AND type <> 'extension'
        AND NOT EXISTS (SELECT FROM pg_depend part
                         WHERE (part.classid, part.objid, part.objsubid) = (d.classid, d.objid, 0)
                           AND part.deptype IN ('e', 'i'))`,
    [schemas],
  );
  await client.query(rows.map(({ sql }) => sql).join('\n'));
}
