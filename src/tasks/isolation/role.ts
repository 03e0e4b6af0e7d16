import { escapeIdentifier } from 'pg';
import { warn } from '../../config/warning';
import { ConfigurationError, quoteName } from '../../errors';
import type { Ask } from '../../postgres/request';
import { hasSqlState, SQLSTATE } from '../../postgres/sqlstate';
import { digestOf } from '../../sharding/strategies/strategy';

/** Matches the role of any database. */
export const ROLE_PATTERN = '^connects_to_[a-z0-9_]*_[0-9a-f]{8}$';

/** The role that a database's policies bind. Roles belong to the server, so it is named after the database. */
export function roleOf(database: string): string {
  const words = database.toLowerCase().replace(/[^a-z0-9]+/g, '_');
  return `connects_to_${words.slice(0, 36)}_${digestOf(database).toString('hex', 0, 4)}`;
}

/**
 * The NOINHERIT role through which logins are members of the isolation role. A login that inherited
 * that role would be bound by its policies even in `acrossTenants`.
 */
function gateOf(role: string): string {
  return `${role}_users`;
}

const ROLES = `
  SELECT rolname::text AS name, rolinherit AS inherits,
         rolsuper OR rolbypassrls OR EXISTS (SELECT FROM pg_auth_members WHERE member = r.oid)
           OR EXISTS (SELECT FROM pg_class WHERE relowner = r.oid AND relpersistence <> 't') AS "hasMore",
         (SELECT pg_has_role(r.oid, target.oid,
                   CASE WHEN current_setting('server_version_num')::int < 160000 THEN 'MEMBER' ELSE 'SET' END)
            FROM pg_roles target WHERE target.rolname = $1) IS TRUE OR rolsuper AS "maySet"
    FROM pg_roles r WHERE rolname = ANY ($2)`;

const ROLES_OF_DATABASE = `
  SELECT rolname::text AS name FROM pg_roles r
   WHERE rolname ~ '${ROLE_PATTERN}' AND NOT rolcanlogin AND (rolname = $2 OR EXISTS (
     SELECT FROM pg_shdepend JOIN pg_database d ON d.oid = dbid WHERE datname = $1 AND refobjid = r.oid))`;

/**
 * The statements that create the role and the logins' membership, where missing. A user that is not
 * a role on the server, as a pooler's may be, is skipped.
 */
export async function roleStatements(
  ask: Ask,
  role: string,
  logins: readonly string[],
): Promise<string[]> {
  const gate = gateOf(role);
  const rows = await ask(ROLES, [role, [role, gate, ...logins]]);
  const [own, ownGate] = [role, gate].map((name) => rows.find((row) => row.name === name));
  if (own?.hasMore || ownGate?.inherits) {
    throw new ConfigurationError(
      `The role ${role} would not isolate rows as it is. It must own no table, be no superuser, lack BYPASSRLS and be a member of no role, and ${gate} must be NOINHERIT.`,
    );
  }
  const outside = rows.filter(({ name, maySet }) => !maySet && name !== role && name !== gate);
  const names = outside.map(({ name }) => escapeIdentifier(name as string));
  return [
    ...(own ? [] : [`CREATE ROLE ${role} NOLOGIN`]),
    ...(ownGate ? [] : [`CREATE ROLE ${gate} NOLOGIN NOINHERIT`]),
    ...(ownGate?.maySet ? [] : [`GRANT ${role} TO ${gate}`]),
    ...(names.length > 0 ? [`GRANT ${gate} TO ${names.join(', ')}`] : []),
  ];
}

export function dropRoleStatement(role: string): string {
  return `DROP ROLE IF EXISTS ${role}, ${gateOf(role)}`;
}

/**
 * Returns the server's error if the role stays: this user may not drop it, or a copy of the
 * database still uses it.
 */
export async function dropRole(ask: Ask, role: string): Promise<Error | undefined> {
  if (!(await ask('SELECT FROM pg_roles WHERE rolname = $1', [role]))[0]) return undefined;
  return await ask(dropRoleStatement(role)).then(
    () => undefined,
    (error: Error) => error,
  );
}

/**
 * Runs `drop`, and then drops the isolation roles that only that database used. A cloned or renamed
 * database uses a role with another name. `ask` must be connected to another database on the same
 * server.
 */
export async function droppingRoles(
  ask: Ask,
  database: string,
  drop: () => Promise<unknown>,
): Promise<void> {
  const roles = await ask(ROLES_OF_DATABASE, [database, roleOf(database)]);
  await drop();
  for (const role of roles.map(({ name }) => name as string)) {
    const refusal = await dropRole(ask, role);
    if (!refusal || hasSqlState(refusal, SQLSTATE.dependentObjectsStillExist)) continue;
    warn(
      'CONNECTS_TO_ROLE_KEPT',
      `${quoteName(database)} is dropped, and the role of its row isolation stays: ${refusal.message}. To remove it: ${dropRoleStatement(role)};`,
    );
  }
}
