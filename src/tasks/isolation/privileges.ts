import { groupBy } from '../../group-by';
import type { Ask } from '../../postgres/request';
import { askJson, IN_AREA, type Area } from './relations';
import { ROLE_PATTERN } from './role';

/** One privilege on one object, which a login or a role of `db:isolate` has. */
export interface Privilege {
  /** As in `GRANT`: `TABLE public.tasks`. */
  readonly object: string;
  /** The OID, if the object is a relation. */
  readonly id: string | null;
  /** As in `GRANT`: `SELECT`, or `UPDATE (title)`. */
  readonly name: string;
  /** The app's logins that have it. Empty if PUBLIC has it. */
  readonly logins: readonly string[];
  /**
   * The isolation roles that have it: this database's, or that of the database it was cloned from.
   */
  readonly roles: readonly string[];
  readonly isGrantable: boolean;
}

const holders = (test: (user: string, suffix: string) => string): string => `
  ARRAY(SELECT rolname FROM logins l WHERE ${test('l.oid', '')} AND NOT ${test("'public'", '')}) AS logins,
  ARRAY(SELECT DISTINCT rolname FROM aclexplode(acl) JOIN roles r ON r.oid = grantee WHERE privilege_type = privilege) AS roles,
  ${test('current_user', " || ' WITH GRANT OPTION'")} AS "isGrantable"`;

const on =
  (kind: string, object: string) =>
  (user: string, suffix: string): string =>
    `has_${kind}_privilege(${user}, ${object}, privilege${suffix})`;

// Privileges that create or alter objects are left out, since the role would own what it created.
const PRIVILEGES = `
  WITH logins AS MATERIALIZED (SELECT oid, rolname FROM pg_roles WHERE rolname = ANY ($3)),
  roles AS MATERIALIZED (SELECT oid, rolname FROM pg_roles WHERE rolname ~ '${ROLE_PATTERN}'),
  schemas AS MATERIALIZED (SELECT oid, nspname, nspacl AS acl FROM pg_namespace WHERE ${IN_AREA}),
  relations AS MATERIALIZED (
    SELECT oid, relkind, relacl AS acl, format('%s.%I', relnamespace::regnamespace, relname) AS name FROM pg_class
     WHERE relkind IN ('r', 'p', 'v', 'm', 'f', 'S') AND (relnamespace IN (SELECT oid FROM schemas) AND NOT relispartition OR oid = ANY ($4)))
  SELECT * FROM (
    SELECT format('SCHEMA %I', nspname) AS object, NULL AS id, privilege AS name, ${holders(on('schema', 'o.oid'))}
      FROM schemas o, unnest('{USAGE}'::text[]) AS privilege
    UNION ALL
    SELECT 'TABLE ' || name, o.oid::text, privilege, ${holders(on('table', 'o.oid'))}
      FROM relations o, unnest(CASE relkind WHEN 'S' THEN '{}' WHEN 'm' THEN '{SELECT}' WHEN 'v' THEN '{SELECT,INSERT,UPDATE,DELETE}'
                                            ELSE '{SELECT,INSERT,UPDATE,DELETE,TRUNCATE}' END::text[]) AS privilege
    UNION ALL
    SELECT 'TABLE ' || name, o.oid::text, format('%s (%I)', privilege, attname),
           ${holders((user, suffix) => `(${on('column', 'o.oid, attnum')(user, suffix)}${suffix ? '' : ` AND NOT ${on('table', 'o.oid')(user, '')}`})`)}
      FROM (SELECT r.oid, name, attnum, attname, attacl AS acl FROM relations r JOIN pg_attribute ON attrelid = r.oid
             WHERE attacl IS NOT NULL AND NOT attisdropped) o, unnest('{SELECT,INSERT,UPDATE}'::text[]) AS privilege
    UNION ALL
    SELECT 'SEQUENCE ' || name, NULL, privilege, ${holders(on('sequence', 'o.oid'))}
      FROM relations o, unnest('{USAGE,SELECT,UPDATE}'::text[]) AS privilege WHERE relkind = 'S'
    UNION ALL
    SELECT format('ROUTINE %s.%I(%s)', pronamespace::regnamespace, proname, oidvectortypes(proargtypes)), NULL, privilege,
           ${holders(on('function', 'o.oid'))}
      FROM (SELECT *, proacl AS acl FROM pg_proc WHERE proacl IS NOT NULL AND pronamespace IN (SELECT oid FROM schemas)) o,
           unnest('{EXECUTE}'::text[]) AS privilege
  ) AS privileges WHERE cardinality(logins) + cardinality(roles) > 0 ORDER BY object`;

/**
 * Returns the privileges grouped by object. `relations` adds partitions, which may lie outside the
 * area.
 */
export async function readPrivileges(
  ask: Ask,
  { home, otherSchemas }: Area,
  logins: readonly string[],
  relations: readonly string[],
): Promise<Privilege[][]> {
  const rows = await askJson<Privilege>(ask, PRIVILEGES, [home, otherSchemas, logins, relations]);
  return [...groupBy(rows, ({ object }) => object).values()];
}

/** Leaves `role` with exactly `wanted` of one object's privileges, and any other database's role with none. */
export function grantStatements(
  found: readonly Privilege[],
  role: string | undefined,
  wanted: readonly Privilege[],
): string[] {
  const losers = new Set(
    found.flatMap((one) => one.roles.filter((name) => name !== role || !wanted.includes(one))),
  );
  const missing = wanted.filter(
    ({ roles, isGrantable }) => role && isGrantable && (losers.has(role) || !roles.includes(role)),
  );
  const object = found[0]?.object;
  return [
    ...(losers.size > 0 ? [`REVOKE ALL ON ${object} FROM ${[...losers].join(', ')}`] : []),
    ...(missing.length > 0
      ? [`GRANT ${missing.map(({ name }) => name).join(', ')} ON ${object} TO ${role}`]
      : []),
  ];
}
