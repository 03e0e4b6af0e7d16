import { readRowSecurity, TENANT_POLICY } from '../../../../postgres/row-security';
import { readCatalogue } from '../../../../tables/catalogue';
import type { TableMap } from '../../../../tables/table-map';
import { askOn } from '../../../admin/client';
import { configuredHome } from '../../../admin/home-schema';
import { withoutJit, type Session } from '../../../isolation/cover';
import { mapOf, readRecord, type IsolationRecord } from '../../../isolation/record';
import { IN_AREA } from '../../../isolation/relations';
import { currentRecord } from '../../../isolation/residents';
import { bookkeepingTables } from '../../../migrations/record-tables';
import type { Side } from '../../../moves/side';
import type { Task } from '../../../task';

/** One entry's tables, in a database that has the policies of `db:isolate`. */
export interface IsolatedTables {
  readonly task: Task;
  readonly side: Side;
  readonly role: string;
  readonly map: TableMap;
  /** The OIDs of the tables and partitions that have a tenant's policy. */
  readonly ids: readonly string[];
  /** The schemas that are other shards'. */
  readonly otherSchemas: readonly string[];
}

// A partition may lie in another schema than its table.
const GUARDED = `
  SELECT DISTINCT polrelid::text AS id
    FROM pg_policy JOIN pg_class c ON c.oid = coalesce(pg_partition_root(polrelid), polrelid)
    JOIN pg_namespace n ON n.oid = relnamespace
   WHERE starts_with(polname, '${TENANT_POLICY}') AND ${IN_AREA}`;

/**
 * The record, from the app if the task has it, and else as stored. Undefined if no class isolates
 * its rows here.
 */
export async function recordOf(session: Session): Promise<IsolationRecord | undefined> {
  const stored = await readRecord(askOn(session.client), session.config.name);
  return (await currentRecord(session, stored)) ?? stored;
}

/** Undefined until `db:isolate` has run. */
export async function readIsolated(session: Session): Promise<IsolatedTables | undefined> {
  const { task, client, config } = session;
  const ask = askOn(client);
  const record = await recordOf(session);
  const role = record && (await readRowSecurity(ask))?.role.value;
  if (!record || role === undefined) return undefined;

  const own = configuredHome(config);
  const home = record.schemas.includes(own) ? own : 'public';
  const otherSchemas = record.schemas.filter((schema) => schema !== home && schema !== 'public');
  const area = { home, otherSchemas: home === 'public' ? otherSchemas : null };
  const records = await bookkeepingTables(client, task, config);
  const { identities } = task;
  const visitor = { task: task.name, directory: undefined };
  return await withoutJit(client, async () => ({
    task,
    side: {
      shard: config.name,
      config,
      identities,
      databases: [config],
      client,
      ask,
      home,
      visitor,
    },
    role,
    map: mapOf(record, await readCatalogue(ask, { ...area, records })),
    ids: (await ask(GUARDED, [home, area.otherSchemas])).map(({ id }) => id as string),
    otherSchemas,
  }));
}
