import type { Client } from 'pg';
import { ConnectsToError } from '../../errors';
import { askOn } from '../admin/client';
import type { Patience } from '../admin/lock-timeout';
import { schemaTenantOf } from '../migrations/schema-tenant';
import { sorted } from './app-record';
import { applyCover, checkSearchPath, planCover, type Cover, type Session } from './cover';
import { closedMessage, undecidedMessage } from './messages';
import { yieldingPolicies } from './migration-session';
import { readRecord, saveRecord, type IsolationRecord } from './record';
import { currentRecord } from './residents';

/**
 * Runs `migrate` on the client that it is given, and then updates the grants and policies, even if
 * a migration fails. The caller holds the migration lock. A database that is not isolated stays so.
 */
export async function keepingIsolation(
  session: Session,
  patience: Patience,
  migrate: (client: Client) => Promise<void>,
): Promise<void> {
  const { task, client, config } = session;
  const ask = askOn(client);
  const stored = await readRecord(ask, config.name);
  if (!stored) return await migrate(client);
  // A tenant's migrations change nothing outside its schema.
  const reach = { keepsRole: true, isOwnSchemaOnly: schemaTenantOf(task, config) !== undefined };
  const plan = async (): Promise<[Cover, IsolationRecord]> => {
    const record = refreshed(stored, await currentRecord(session, stored));
    const cover = await planCover(session, record, reach);
    warnOfNew(session, cover);
    return [cover, record];
  };
  const coverInside = async (): Promise<void> => {
    const [{ grants, steps }] = await plan();
    await ask([...grants, ...steps.flatMap(({ sql }) => sql)].join(';\n'));
  };
  const coverAfter = async (): Promise<void> => {
    const [cover, record] = await plan();
    await applyCover(session, cover, patience, (inside) => saveRecord(inside, config.name, record));
    warnOfUncovered(session, cover);
  };
  await migrate(yieldingPolicies(client, coverInside)).catch(async (error: unknown) => {
    await client
      .query('ROLLBACK')
      .then(coverAfter)
      .catch((cause: Error) => warnOfFailure(session, cause));
    throw error;
  });
  await coverAfter();
}

/**
 * Isolates the tables that a task has just built, and returns their names. It throws if the role
 * cannot be created. The caller holds the migration lock.
 */
export async function isolateBuilt(session: Session, patience: Patience = {}): Promise<string[]> {
  const { client, config } = session;
  const stored = await readRecord(askOn(client), config.name);
  const current = await currentRecord(session, stored);
  const record = stored ? refreshed(stored, current) : current;
  if (!record) return [];
  // A new tenant's template may have users that the stored record lacks.
  const isTenant = session.task.runTime.has(config.name);
  const logins = sorted([...record.logins, ...((isTenant && current?.logins) || [])]);
  const whole = { ...record, logins };
  await checkSearchPath(session, [...logins, ...record.users]);
  const cover = await planCover(session, whole);
  await applyCover(session, cover, patience, (ask) => saveRecord(ask, config.name, whole));
  warnOfUncovered(session, cover);
  return cover.tables;
}

/** Like `isolateBuilt`, but it only warns if this user may not create the role, since the load succeeded. */
export async function isolateLoaded(session: Session, patience?: Patience): Promise<string[]> {
  return await isolateBuilt(session, patience).catch((error: Error) => {
    if (!(error instanceof ConnectsToError) || error.code !== 'ROLE_NEEDED') throw error;
    warnOfFailure(session, error);
    return [];
  });
}

/**
 * Merges the current record into the stored one, since a migration often runs as another user than
 * the app, and with only some of its entities.
 */
function refreshed(stored: IsolationRecord, current: IsolationRecord | undefined): IsolationRecord {
  if (!current) return stored;
  const described = new Set(current.tables.map(({ name }) => name));
  const tables = [...current.tables, ...stored.tables.filter(({ name }) => !described.has(name))];
  return { ...current, logins: stored.logins, tables };
}

function warnOfNew({ task }: Session, { undecided, stale }: Cover): void {
  const added = undecided.filter((name) => stale.some(({ table }) => table === name));
  if (added.length > 0) task.warn('CONNECTS_TO_NOT_ISOLATED', undecidedMessage(added));
}

function warnOfUncovered({ task }: Session, { closed, leaks }: Cover): void {
  for (const leak of leaks) task.warn('CONNECTS_TO_NOT_ISOLATED', leak);
  if (closed.length > 0) task.warn('CONNECTS_TO_NOT_ISOLATED', closedMessage(closed));
}

function warnOfFailure({ task, config }: Session, { message }: Error): void {
  task.warn(
    'CONNECTS_TO_NOT_ISOLATED',
    `The new tables of ${config.name} are closed to isolated statements until db:isolate has run. ${message}`,
  );
}
