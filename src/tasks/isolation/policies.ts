import { escapeIdentifier, escapeLiteral } from 'pg';
import { TENANT_POLICY } from '../../postgres/row-security';
import { digestOf } from '../../sharding/strategies/strategy';
import type { Conditions } from './conditions';
import type { FoundPolicy, Relation } from './relations';

export interface Policy {
  readonly name: string;
  readonly isPermissive?: boolean;
  /** By default `ALL`. */
  readonly command?: string;
  /** Whether the policy is for all roles. Otherwise it is for the isolation role alone. */
  readonly isForAll?: boolean;
  readonly using?: string | null;
  readonly check?: string | null;
}

/** How the name of every policy of `db:isolate` begins. */
export const POLICY_PREFIX = 'connects_to_';
/**
 * The permissive policy that keeps all rows visible to other users, where row security is on only
 * for isolation.
 */
const ROWS = 'connects_to_rows';
/**
 * While `ROWS` exists, the planner optimizes this policy away. Without it, this one raises an error
 * where the role would silently see no rows.
 */
const UNCOVERED = 'connects_to_uncovered';
/** A table with either has row security only for isolation. */
export const ENABLING_POLICIES = [ROWS, UNCOVERED];
export const CLOSED_POLICY = `${TENANT_POLICY}_closed`;

/** SQL has no RAISE, so a closed table's policy reads a setting that never exists. */
const RAISE = "current_setting('connects_to.table_not_isolated') IS NULL";

export function isOurs({ name }: FoundPolicy): boolean {
  return name.startsWith(POLICY_PREFIX);
}

/** Whether its policies show that it has held tenants' rows. */
export function wasTenants({ policies }: Relation): boolean {
  return policies.some(
    ({ name }) => name.startsWith(TENANT_POLICY) || ENABLING_POLICIES.includes(name),
  );
}

/**
 * Whether the app uses row security on the table. Any policy of the app's counts, whoever enabled
 * row security.
 */
export function hasOwnRowSecurity({ hasRowSecurity, policies }: Relation): boolean {
  const isEnabledHere = policies.some(({ name }) => ENABLING_POLICIES.includes(name));
  return hasRowSecurity && (!isEnabledHere || !policies.every(isOurs));
}

/** Whether it has policies of the app's that enabling row security would bring into force. */
export function hasDormantPolicies({ hasRowSecurity, policies }: Relation): boolean {
  return !hasRowSecurity && !policies.every(isOurs);
}

/** Whether the table still has the unmodified policy that restricts `role` to one key. */
export function isHeld(relation: Relation, role: string): boolean {
  const { hasRowSecurity, policies } = relation;
  const main = policies.find(({ name }) => name === TENANT_POLICY);
  const masksOwn = hasOwnRowSecurity(relation) && policies.some(({ name }) => name === ROWS);
  return hasRowSecurity && !masksOwn && main?.roles[0] === role && sealOf(relation) !== undefined;
}

export function tenantPolicies(
  relation: Relation,
  { read, change, update, insert }: Conditions,
  logins: readonly string[],
): Policy[] {
  const restrictive: Policy[] = [
    { name: TENANT_POLICY, using: read, check: update === read ? null : update },
    ...(change === read ? [] : ['UPDATE', 'DELETE']).map((command) => ({
      name: `${TENANT_POLICY}_${command.toLowerCase()}`,
      command,
      using: change,
      check: command === 'UPDATE' ? 'true' : null,
    })),
    ...(insert === update
      ? []
      : [{ name: `${TENANT_POLICY}_insert`, command: 'INSERT', check: insert }]),
  ];
  // DROP … CASCADE drops a policy along with the column or parent that it reads. The remaining
  // policies must then raise an error.
  if (!hasOwnRowSecurity(relation)) {
    const check = ['true', ...new Set([read, update])].join(' OR ');
    return [
      ...restrictive,
      { name: ROWS, isPermissive: true, isForAll: true, using: 'true', check },
      { name: UNCOVERED, isPermissive: true, using: RAISE },
    ];
  }
  const guard = `(SELECT count(*) > 0 OR ${RAISE} FROM pg_catalog.pg_policy
    WHERE polrelid = ${escapeLiteral(relation.sql)}::regclass AND polname = '${TENANT_POLICY}')`;
  const copies = copiesOf(relation, logins);
  const admits = (one: FoundPolicy): boolean =>
    !isOurs(one) && one.isPermissive && (one.roles.length === 0 || one.logins.length > 0);
  return [
    ...restrictive,
    { name: `${TENANT_POLICY}_guard`, using: guard },
    ...copies,
    ...(relation.policies.some(admits) ? [] : exemptionOf(relation, logins)),
  ];
}

/**
 * Policies that make every statement of the role raise an error, whatever is granted. They depend
 * on no column.
 */
export function closedPolicies(relation: Relation): Policy[] {
  if (hasDormantPolicies(relation)) return [];
  const closed = { name: CLOSED_POLICY, using: RAISE };
  if (hasOwnRowSecurity(relation)) return [closed];
  return [closed, { name: ROWS, isPermissive: true, isForAll: true, using: 'true' }];
}

/**
 * If the app has its own row security on a global table, the role must see the rows that the login
 * sees.
 */
export function globalPolicies(relation: Relation, logins: readonly string[]): Policy[] {
  if (!hasOwnRowSecurity(relation)) return [];
  return [...copiesOf(relation, logins), ...exemptionOf(relation, logins)];
}

/** Copies the app's policies that name its logins, since those do not apply to the role. */
function copiesOf({ policies }: Relation, logins: readonly string[]): Policy[] {
  return policies
    .filter((one) => !isOurs(one) && one.logins.length > 0)
    .map(({ name, isPermissive, command, using, check, logins: subjects }) => {
      const only = (sql: string | null): string | null => {
        if (sql === null || subjects.length === logins.length) return sql;
        return isPermissive
          ? `${isOneOf(subjects)} AND (${sql})`
          : `NOT ${isOneOf(subjects)} OR (${sql})`;
      };
      const mark = digestOf(name).toString('hex', 0, 4);
      return {
        name: `${POLICY_PREFIX}copy_${mark}`,
        isPermissive,
        command,
        using: only(using),
        check: only(check),
      };
    });
}

function exemptionOf({ exempt }: Relation, logins: readonly string[]): Policy[] {
  if (exempt.length === 0) return [];
  const using = exempt.length === logins.length ? 'true' : isOneOf(exempt);
  return [{ name: `${POLICY_PREFIX}exempt`, isPermissive: true, using }];
}

function isOneOf(logins: readonly string[]): string {
  return `session_user IN (${logins.map(escapeLiteral).join(', ')})`;
}

/**
 * The statements that leave a table with exactly the `wanted` policies of ours. Empty if it has
 * them already, so that no lock is taken.
 */
export function policyStatements(
  relation: Relation,
  role: string,
  wanted: readonly Policy[],
): string[] {
  const { sql: table, hasRowSecurity, isPublic } = relation;
  const found = relation.policies.filter(isOurs);
  const digest = digestOf(JSON.stringify(wanted)).toString('hex', 0, 8);
  const needsRowSecurity = wanted.length > 0 || hasOwnRowSecurity(relation);
  const isCurrent =
    found.length === wanted.length &&
    found.every(({ roles }) => (roles[0] ?? role) === role) &&
    (wanted.length === 0 || (hasRowSecurity && sealOf(relation) === digest));
  if (isCurrent) return [];

  // In a cloned database, a process may still run as the original's role, and privileges for PUBLIC
  // cannot be revoked from it.
  const earlier = isPublic ? found.flatMap(({ roles }) => roles) : [];
  const roles = [...new Set([role, ...earlier])].map(escapeIdentifier).join(', ');
  const create = ({
    name,
    isPermissive,
    command = 'ALL',
    isForAll,
    using,
    check,
  }: Policy): string =>
    [
      `CREATE POLICY ${name} ON ${table} AS ${isPermissive ? 'PERMISSIVE' : 'RESTRICTIVE'} FOR ${command} TO ${isForAll ? 'PUBLIC' : roles}`,
      ...(using ? [`USING (${using})`] : []),
      ...(check ? [`WITH CHECK (${check})`] : []),
    ].join('\n  ');
  return [
    ...found.map(({ name }) => `DROP POLICY ${escapeIdentifier(name)} ON ${table}`),
    ...(needsRowSecurity === hasRowSecurity
      ? []
      : [`ALTER TABLE ${table} ${needsRowSecurity ? 'ENABLE' : 'DISABLE'} ROW LEVEL SECURITY`]),
    ...wanted.map(create),
    ...wanted.slice(0, 1).map(({ name }) => `COMMENT ON POLICY ${name} ON ${table} IS '${digest}'`),
  ];
}

/**
 * The digest of the policies as they were sent, kept in a comment because the server rewrites their
 * text. It is valid only if the transaction that wrote the comment was also the last to write each
 * policy.
 */
function sealOf({ policies }: Relation): string | undefined {
  const ours = policies.filter(isOurs);
  const { comment, commentWriter } = ours.find((one) => one.comment !== null) ?? {};
  return comment && ours.every(({ writer }) => writer === commentWriter) ? comment : undefined;
}
