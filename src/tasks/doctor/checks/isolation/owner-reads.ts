import { askJson } from '../../../isolation/relations';
import { isUsable, leakingViewsSql } from '../../../isolation/views';
import type { Verdict } from '../check';
import type { IsolatedTables } from './isolated-tables';
import { isAccepted } from '../../../isolation/acceptance';
import { listing } from './listing';

interface Reader {
  readonly kind: 'view' | 'materialized' | 'rule' | 'heir';
  readonly name: string;
  /** The isolated tables that it reaches. */
  readonly tables: string;
}

interface Definer {
  readonly name: string;
}

const mayUse = (id: string): string => isUsable('$2::name', id);

const READERS = `
  WITH RECURSIVE ${leakingViewsSql('SELECT unnest($1::oid[])')},
  reached AS (
    SELECT reader AS id FROM uses WHERE ${mayUse('reader')}
    UNION SELECT source FROM reached JOIN uses ON reader = id),
  found AS (
    SELECT kind, reader::regclass::text AS name, source FROM leaking WHERE reader IN (TABLE reached)
    UNION
    SELECT 'rule', format('%I ON %s', rulename, reader::regclass), source FROM uses JOIN pg_rewrite r ON r.oid = rule
     WHERE NOT "isView" AND source = ANY ($1) AND ev_enabled IN ('O', 'A') AND reader IN (TABLE reached)
       AND pg_get_ruledef(rule) !~ 'DO\\s+(INSTEAD\\s+)?NOTHING;$' AND NOT ${isAccepted('rule', 'pg_rewrite')}
    UNION
    SELECT 'heir', inhparent::regclass::text, inhrelid FROM pg_inherits JOIN pg_class c ON c.oid = inhparent
     WHERE relkind = 'r' AND inhrelid = ANY ($1) AND inhparent <> ALL ($1) AND ${mayUse('inhparent')}
       AND NOT ${isAccepted('inhparent', 'pg_class')})
  SELECT kind, name, string_agg(source::regclass::text, ', ' ORDER BY source::regclass::text) AS tables
    FROM found GROUP BY 1, 2 ORDER BY 1, 2`;

// A body may build its SQL as text, so no catalogue says what it reads. A trigger's function needs no privilege.
const DEFINERS = `
  SELECT p.oid::regprocedure::text AS name FROM pg_proc p JOIN pg_namespace n ON n.oid = pronamespace
   WHERE prosecdef AND nspname <> ALL ($1) AND nspname !~ '^pg_|^(information_schema|connects_to)$'
     AND NOT starts_with(proname, 'connects_to_') AND prorettype <> 'event_trigger'::regtype
     AND CASE WHEN prorettype = 'trigger'::regtype
              THEN EXISTS (SELECT FROM pg_trigger WHERE tgfoid = p.oid AND ${mayUse('tgrelid')})
              ELSE has_function_privilege($2::name, p.oid, 'EXECUTE') AND has_schema_privilege($2::name, n.oid, 'USAGE') END
     AND NOT EXISTS (SELECT FROM pg_depend WHERE (classid, objid) = (p.tableoid, p.oid) AND deptype = 'e')
     AND NOT ${isAccepted('p.oid', 'pg_proc')}
   ORDER BY 1`;

/**
 * Finds the views, rules, functions and inheritance parents that reach the tenants' rows without
 * the role's policies.
 */
export async function findOwnerReads({
  side: { ask },
  role,
  ids,
  otherSchemas,
}: IsolatedTables): Promise<Verdict[]> {
  const readers = await askJson<Reader>(ask, READERS, [ids, role]);
  const definers = await askJson<Definer>(ask, DEFINERS, [otherSchemas, role]);
  const lines = (wanted: Reader['kind'], cure?: (name: string) => string): string[] =>
    readers.flatMap(({ kind, name, tables }) =>
      kind === wanted ? `${name}, over ${tables}${cure ? `: ${cure(name)}` : ''}` : [],
    );
  return [
    ...listing(
      'error',
      "These views read as their owner, and show every tenant's rows. The cure needs PostgreSQL 15.",
      lines('view', (name) => `ALTER VIEW ${name} SET (security_invoker = true);`),
    ),
    ...listing(
      'error',
      "These materialized views hold every tenant's rows, and take no policy. Make each a security_invoker view, or a table with the key that a job fills in acrossTenants(…).",
      lines('materialized'),
    ),
    ...listing(
      'error',
      "These tables have no policy, and show every tenant's rows of the tables that inherit from them. Give each the key and run db:isolate, or end the inheritance with ALTER TABLE … NO INHERIT.",
      lines('heir'),
    ),
    ...listing(
      'warning',
      "These rules act as their table's owner, on every tenant's rows. Replace each with a trigger, which acts as its caller.",
      lines('rule'),
    ),
    ...listing(
      'warning',
      "These functions are SECURITY DEFINER, so whatever they read or write, no tenant's policy applies.",
      definers.map(({ name }) => `${name}: ALTER ROUTINE ${name} SECURITY INVOKER;`),
    ),
  ];
}
