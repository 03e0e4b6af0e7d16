import type { Client } from 'pg';
import type { DatabaseConfig } from '../../config/database-config';
import { ConfigurationError, ConnectsToError, quoteName, type ErrorCode } from '../../errors';
import type { Ask } from '../../postgres/request';
import { TENANT_POLICY } from '../../postgres/row-security';
import { hasSqlState, SQLSTATE } from '../../postgres/sqlstate';
import { askOn, inTransaction } from '../admin/client';
import { configuredHome } from '../admin/home-schema';
import {
  backingOff,
  isLockTimeout,
  lockTimeoutMsOf,
  retryingLocks,
  type Patience,
} from '../admin/lock-timeout';
import { bookkeepingTables } from '../migrations/record-tables';
import type { Task } from '../task';
import { sorted } from './app-record';
import { planArea, type Basis, type Plan, type Step } from './plan';
import type { IsolationRecord } from './record';
import type { Area } from './relations';
import { roleOf, roleStatements } from './role';
import { describeLeak, readLeakingViews } from './views';

/** A task's session on one entry. */
export interface Session {
  readonly task: Task;
  readonly client: Client;
  readonly config: DatabaseConfig;
}

export interface Cover extends Omit<Plan, 'tenantIds'> {
  readonly role: string;
  /** The statements that need CREATEROLE. */
  readonly roles: readonly string[];
  /** A warning for each view that bypasses the policies. It stays open, since the app may filter its rows. */
  readonly leaks: readonly string[];
}

export interface Reach {
  /** Plan only the entry's own schema, and skip the shared ones. */
  readonly isOwnSchemaOnly?: boolean;
  /** Keep the role that the policies already name, as in a cloned database. */
  readonly keepsRole?: boolean;
  /** Plan as the tables' owner would, whoever this user is. */
  readonly assumesOwner?: boolean;
}

/**
 * Plans the role, grants and policies for the entry's own schema and for the shared schemas. It
 * changes nothing.
 */
export function planCover(
  session: Session,
  record: IsolationRecord,
  reach: Reach = {},
): Promise<Cover> {
  return withoutJit(session.client, () => planAreas(session, record, reach));
}

/** Disables JIT, since compiling these catalogue queries takes far longer than running them. */
export async function withoutJit<T>(client: Client, read: () => Promise<T>): Promise<T> {
  const work = async (): Promise<T> => {
    await client.query('SET LOCAL jit = off');
    return await read();
  };
  return await (client.getTransactionStatus() === 'I' ? inTransaction(client, work) : work());
}

async function planAreas(
  { task, client, config }: Session,
  record: IsolationRecord,
  { isOwnSchemaOnly, keepsRole, assumesOwner = false }: Reach,
): Promise<Cover> {
  const ask = askOn(client);
  const [used, another] = keepsRole ? await rolesInUse(ask) : [];
  const role = used !== undefined && another === undefined ? used : await ownRole(ask);
  const logins = await existing(ask, [...record.logins, ...record.users]);
  const users = logins.filter((login) => record.users.includes(login));
  const records = await bookkeepingTables(client, task, config);
  const basis: Basis = {
    record,
    role,
    logins,
    assumesOwner,
    models: users.length > 0 ? users : logins,
    records,
  };

  const home = configuredHome(config);
  const otherSchemas = record.schemas.filter((schema) => schema !== 'public');
  const own: Area[] = otherSchemas.includes(home) ? [{ home, otherSchemas: null }] : [];
  const shared: Area[] =
    isOwnSchemaOnly && own.length > 0 ? [] : [{ home: 'public', otherSchemas }];
  const plans: Plan[] = [];
  for (const area of [...shared, ...own]) plans.push(await planArea(ask, area, basis));
  const tenantIds = plans.flatMap((plan) => plan.tenantIds);
  return {
    role,
    roles: await roleStatements(ask, role, logins),
    grants: plans.flatMap(({ grants }) => grants),
    steps: plans.flatMap(({ steps }) => steps),
    tables: plans.flatMap(({ tables }) => tables),
    undecided: plans.flatMap(({ undecided }) => undecided),
    closed: plans.flatMap(({ closed }) => closed),
    stale: plans.flatMap(({ stale }) => stale),
    leaks: (await readLeakingViews(ask, tenantIds, basis.models)).map(describeLeak),
    warnings: sorted(plans.flatMap(({ warnings }) => warnings)),
  };
}

export function statementsOfCover({ roles, grants, steps }: Cover): string[] {
  return [...roles, ...grants, ...steps.flatMap(({ sql }) => sql)];
}

/** The caller holds the migration lock. `save` runs in the first transaction. */
export async function applyCover(
  { client, config }: Session,
  { roles, grants, steps }: Cover,
  patience: Patience,
  save: (ask: Ask) => Promise<void>,
): Promise<void> {
  await inTransaction(client, async (ask) => {
    await ask(roles.join(';\n')).catch((cause: Error) => {
      if (!hasSqlState(cause, SQLSTATE.insufficientPrivilege)) throw cause;
      throw new ConnectsToError(
        'ROLE_NEEDED',
        `The user ${quoteName(config.address.user)} may not create or grant roles, so nothing was changed. Have a user with CREATEROLE run this, and then run db:isolate, or this command, again:\n${roles.join(';\n')};`,
        { cause },
      );
    });
    await save(ask);
    await ask(grants.join(';\n'));
  });
  await applySteps(client, steps, patience);
}

/** Changes one table in each transaction, so that no lock is held while waiting for another. */
export async function applySteps(
  client: Client,
  steps: readonly Step[],
  patience: Patience,
): Promise<void> {
  for (const { table, sql } of steps) {
    const script = [`SET LOCAL lock_timeout = ${lockTimeoutMsOf(patience)}`, ...sql].join(';\n');
    await retryingLocks(
      () => inTransaction(client, (ask) => ask(script)),
      backingOff(patience),
      (error) => isLockTimeout(error) || hasSqlState(error, SQLSTATE.deadlockDetected),
    ).catch((cause: Error & { code?: string }) => {
      const cure = isLockTimeout(cause)
        ? 'Look for a transaction that is held open'
        : 'Mend the cause';
      throw new ConnectsToError(
        // The server's SQLSTATE passes through, as it does in any task's report.
        (cause.code as ErrorCode | undefined) ?? 'NOT_ISOLATED',
        `The policies of ${table} were not changed: ${cause.message}. ${cure}, and run db:isolate again. Until then, a tenant's table that has none is closed.`,
        { cause },
      );
    });
  }
}

/**
 * Refuses a schema that is found through `"$user"`. Under the isolation role that names another
 * schema, so a table name would resolve to the wrong table or to none.
 */
export async function checkSearchPath(
  { client, config }: Session,
  logins: readonly string[],
): Promise<void> {
  const [row] = await askOn(client)(
    `SELECT nspname::text FROM pg_namespace n
      WHERE nspname = ANY ($1) AND strpos(current_setting('search_path'), '$user') > 0
        AND EXISTS (SELECT FROM pg_class WHERE relnamespace = n.oid)`,
    [logins],
  );
  if (!row || config.schemaSearchPath?.includes(row.nspname as string)) return;
  throw new ConfigurationError(
    `must name the schema ${quoteName(row.nspname as string)}. The search path finds it as "$user", which under row isolation is another role.`,
    { path: `${config.path}.schema_search_path` },
  );
}

export async function ownRole(ask: Ask): Promise<string> {
  const [row] = await ask('SELECT current_database()::text AS name');
  return roleOf(row?.name as string);
}

async function rolesInUse(ask: Ask): Promise<string[]> {
  const rows = await ask(
    `SELECT pg_get_userbyid(id)::text AS role
       FROM (SELECT DISTINCT polroles[1] AS id FROM pg_policy WHERE starts_with(polname, $1)) AS used`,
    [TENANT_POLICY],
  );
  return rows.map(({ role }) => role as string);
}

export async function existing(ask: Ask, logins: readonly string[]): Promise<string[]> {
  const rows = await ask('SELECT rolname::text FROM pg_roles WHERE rolname = ANY ($1)', [logins]);
  return sorted(rows.map(({ rolname }) => rolname as string));
}
