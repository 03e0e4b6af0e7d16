import type { Ask } from '../../postgres/request';
import { TENANT_POLICY } from '../../postgres/row-security';
import { ACCEPTED, isAccepted } from './acceptance';
import { askJson, IN_AREA, type Area } from './relations';

/** A view or a materialized view that would show one tenant the rows of all. */
export interface LeakingView {
  readonly id: string;
  /** Quoted, and with its schema if that is off the search path. */
  readonly name: string;
  /** `outer` is a view that leaks only through another, which `source` names. */
  readonly kind: 'view' | 'materialized' | 'outer';
  readonly source: string;
  /** Whether PUBLIC has a privilege on it, so that the role has it too. */
  readonly isPublic: boolean;
}

/** SQL for whether the view with these `reloptions` reads as its caller. */
export const IS_INVOKER = `EXISTS (SELECT FROM pg_options_to_table(reloptions)
  WHERE CASE option_name WHEN 'security_invoker' THEN option_value::boolean END)`;

/**
 * Recursive CTEs, given a query for the OIDs of the tenants' tables. `uses` has each rule and the
 * relations that it names, and `leaking` the views that bypass those tables' policies. A
 * `security_invoker` view reads as the caller even below one that does not, so a plain view leaks only
 * if it names such a table itself. A materialized view leaks at any depth.
 */
export function leakingViewsSql(tables: string): string {
  return `uses AS (
    SELECT DISTINCT r.oid AS rule, ev_class AS reader, ev_type = '1' AS "isView", refobjid AS source FROM pg_rewrite r
      JOIN pg_depend ON (classid, objid) = (r.tableoid, r.oid) AND refclassid = 'pg_class'::regclass AND deptype = 'n'),
  direct AS (SELECT reader, source FROM uses WHERE "isView" AND source IN (${tables})),
  reads AS (
    TABLE direct
    UNION SELECT uses.reader, reads.source FROM reads JOIN uses ON uses.source = reads.reader AND "isView"),
  leaking AS (
    SELECT * FROM (
      SELECT 'view' AS kind, reader, source FROM direct JOIN pg_class c ON c.oid = reader WHERE relkind = 'v' AND NOT ${IS_INVOKER}
      UNION SELECT 'materialized', reader, source FROM reads JOIN pg_class c ON c.oid = reader WHERE relkind = 'm') AS found
     WHERE NOT ${isAccepted('reader', 'pg_class')})`;
}

// A view may read a table of another area, which its policy then identifies as the tenants'.
const TABLES = `SELECT unnest($3::oid[]) UNION
  SELECT polrelid FROM pg_policy WHERE starts_with(polname, '${TENANT_POLICY}') AND polrelid <> ALL ($4::oid[])`;

const LEAKING = `
  WITH RECURSIVE ${leakingViewsSql(TABLES)},
  exposing AS (
    TABLE leaking
    UNION SELECT 'outer', uses.reader, uses.source FROM exposing JOIN uses ON uses.source = exposing.reader
           WHERE "isView" AND uses.reader <> uses.source AND NOT ${isAccepted('uses.reader', 'pg_class')})
  SELECT DISTINCT ON (name) reader::text AS id, reader::regclass::text AS name, kind, source::regclass::text,
         has_any_column_privilege('public', reader, 'SELECT, INSERT, UPDATE')
           OR has_table_privilege('public', reader, 'DELETE') AS "isPublic"
    FROM exposing JOIN pg_class c ON c.oid = reader JOIN pg_namespace n ON n.oid = relnamespace
   WHERE ${IN_AREA} ORDER BY name, kind = 'outer', 4`;

/** The area's leaking views, given the OIDs of its tenants' tables and of its global ones. */
export function readLeakingViews(
  ask: Ask,
  { home, otherSchemas }: Area,
  tables: { readonly tenants: readonly string[]; readonly global: readonly string[] },
): Promise<LeakingView[]> {
  return askJson<LeakingView>(ask, LEAKING, [home, otherSchemas, tables.tenants, tables.global]);
}

/** Why a view is closed, and the cure. */
export function describeLeak({ name, kind, source, isPublic }: LeakingView): string {
  const cause = {
    view: `it reads ${source} as its owner, and would show every tenant's rows. Run ALTER VIEW ${name} SET (security_invoker = true), from PostgreSQL 15`,
    materialized: `it holds every tenant's rows of ${source}, and takes no policy. Make it a security_invoker view`,
    outer: `it reads ${source}, which would show every tenant's rows. Mend that view`,
  }[kind];
  const warning = isPublic ? '. Its privileges for PUBLIC keep it open until you revoke them' : '';
  return `${cause}, or put '${ACCEPTED}' in its COMMENT to show them all${warning}`;
}
