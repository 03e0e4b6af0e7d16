import type { Ask } from '../../postgres/request';
import { ACCEPTED, isAccepted } from './acceptance';
import { askJson } from './relations';

/** A view or a materialized view that shows one tenant the rows of all. */
export interface LeakingView {
  /** Quoted, and with its schema if that is off the search path. */
  readonly name: string;
  /** `outer` is a view that leaks only through another, which `source` names. */
  readonly kind: 'view' | 'materialized' | 'outer';
  readonly source: string;
}

/** SQL for whether the view with these `reloptions` reads as its caller. */
export const IS_INVOKER = `EXISTS (SELECT FROM pg_options_to_table(reloptions)
  WHERE CASE option_name WHEN 'security_invoker' THEN option_value::boolean END)`;

/** SQL for whether a user may read or change a relation's rows. */
export function isUsable(user: string, id: string): string {
  return `(has_any_column_privilege(${user}, ${id}, 'SELECT, INSERT, UPDATE') OR has_table_privilege(${user}, ${id}, 'DELETE'))`;
}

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

const LEAKING = `
  WITH RECURSIVE ${leakingViewsSql('SELECT unnest($1::oid[])')},
  exposing AS (
    TABLE leaking
    UNION SELECT 'outer', uses.reader, uses.source FROM exposing JOIN uses ON uses.source = exposing.reader
           WHERE "isView" AND uses.reader <> uses.source AND NOT ${isAccepted('uses.reader', 'pg_class')})
  SELECT DISTINCT ON (name) reader::regclass::text AS name, kind, source::regclass::text FROM exposing
   WHERE EXISTS (SELECT FROM unnest($2::name[]) AS login WHERE ${isUsable('login', 'reader')})
   ORDER BY name, kind = 'outer', 3`;

/** The leaking views over these tables, in any schema, that one of the logins may use. */
export function readLeakingViews(
  ask: Ask,
  tableIds: readonly string[],
  logins: readonly string[],
): Promise<LeakingView[]> {
  return askJson<LeakingView>(ask, LEAKING, [tableIds, logins]);
}

/** Why a view leaks, and the cure. */
export function describeLeak({ name, kind, source }: LeakingView): string {
  const cause = {
    view: `it reads ${source} as its owner. Run ALTER VIEW ${name} SET (security_invoker = true)`,
    materialized: `it holds the rows of ${source}, and takes no policy. Make it a security_invoker view`,
    outer: `it reads ${source}, which is not isolated either. Mend that view`,
  }[kind];
  return `The view ${name} is not isolated, and can show every tenant's rows: ${cause}, or put '${ACCEPTED}' in its COMMENT.`;
}
