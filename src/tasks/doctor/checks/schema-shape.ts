import type { Client } from 'pg';
import { rolledBack } from '../../admin/client';
import type { Scope } from '../../dumps/dump-scope';
import { ENABLING_POLICIES, POLICY_PREFIX } from '../../isolation/policies';
import { ROLE_PATTERN } from '../../isolation/role';
import { IS_INVOKER } from '../../isolation/views';
import type { RecordTable } from '../../migrations/record-tables';

/** Each object's definition, by its kind and name. */
export type Shape = ReadonlyMap<string, string>;

/** These repeat the app's own policies for the logins of one database, which another need not share. */
const OF_LOGINS = `^${POLICY_PREFIX}(copy_|exempt$)`;

// Under an empty path every name has its schema, whatever this user may see.
const BEGIN = `BEGIN READ ONLY;
  SET LOCAL search_path = ''; SET LOCAL timezone = 'UTC'; SET LOCAL datestyle = 'ISO';
  SET LOCAL jit = off; SET LOCAL lock_timeout = '5s'`;

// From the catalogue, which anyone may read. pg_dump would need a privilege on every table.
const OBJECTS = `
  WITH schemas AS (
    SELECT oid FROM pg_namespace
     WHERE CASE WHEN $1::name[] IS NULL THEN nspname !~ '^pg_|^(information_schema|connects_to)$'
                ELSE nspname = ANY ($1) END),
  installed AS (SELECT classid, objid FROM pg_depend WHERE deptype = 'e'),
  records AS (
    SELECT oid FROM pg_class WHERE relname = ANY ($2) OR starts_with(relname, 'connects_to_unfinished')),
  relations AS (
    SELECT oid, oid::regclass::text AS name, relkind, relpersistence, relpartbound, reloptions,
           relrowsecurity, relforcerowsecurity
      FROM pg_class c
     WHERE relnamespace IN (TABLE schemas) AND relkind IN ('r', 'p', 'v', 'm', 'f', 'S')
       AND (tableoid, oid) NOT IN (TABLE installed) AND oid NOT IN (TABLE records)
       AND oid NOT IN (SELECT objid FROM pg_depend
                        WHERE classid = 'pg_class'::regclass AND refobjid IN (TABLE records)))
  SELECT CASE relkind WHEN 'S' THEN 'sequence ' WHEN 'v' THEN 'view ' WHEN 'm' THEN 'view '
                      ELSE 'table ' END || name AS object,
         concat_ws(' ', relkind, relpersistence, pg_get_viewdef(oid),
                   pg_get_partkeydef(oid), pg_get_expr(relpartbound, oid),
                   CASE WHEN ${IS_INVOKER} THEN 'security_invoker' END) AS definition
    FROM relations
  UNION ALL
  SELECT format('column %s.%I', name, attname),
         concat_ws(' ', format_type(atttypid, atttypmod), attnotnull, attidentity, attgenerated,
                   attcollation::regcollation, pg_get_expr(adbin, adrelid))
    FROM relations r JOIN pg_attribute ON attrelid = r.oid
    LEFT JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum)
   WHERE attnum > 0 AND NOT attisdropped AND relkind <> 'S'
  UNION ALL
  SELECT format('index %s', indexrelid::regclass), concat(pg_get_indexdef(indexrelid), indisvalid)
    FROM relations r JOIN pg_index ON indrelid = r.oid
  UNION ALL
  SELECT format('constraint %I on %s', conname, name), pg_get_constraintdef(c.oid)
    FROM relations r JOIN pg_constraint c ON conrelid = r.oid WHERE contype <> 'n'
  UNION ALL
  SELECT format('trigger %I on %s', tgname, name), concat(pg_get_triggerdef(t.oid), tgenabled)
    FROM relations r JOIN pg_trigger t ON tgrelid = r.oid 
   WHERE NOT tgisinternal AND tgname !~ '^~?connects_to_fence_'
  UNION ALL
  SELECT format('policy %I on %s', polname, name),
         concat_ws(' ', polcmd, polpermissive, pg_get_expr(polqual, polrelid),
                   pg_get_expr(polwithcheck, polrelid),
                   ARRAY(SELECT DISTINCT regexp_replace(id::regrole::text, '${ROLE_PATTERN}', 'db:isolate') COLLATE "C"
                           FROM unnest(polroles) AS id ORDER BY 1))
    FROM relations r JOIN pg_policy ON polrelid = r.oid WHERE polname !~ '${OF_LOGINS}'
  UNION ALL
  SELECT CASE WHEN EXISTS (SELECT FROM pg_policy WHERE polrelid = r.oid AND polname = ANY ($3))
              THEN 'isolation on ' ELSE 'row security on ' END || name, ''
    FROM relations r WHERE relrowsecurity
  UNION ALL
  SELECT 'forced row security on ' || name, '' FROM relations WHERE relforcerowsecurity
  UNION ALL
  SELECT format('function %s', oid::regprocedure),
         CASE WHEN prokind = 'a' THEN '' ELSE pg_get_functiondef(oid) END
    FROM pg_proc WHERE pronamespace IN (TABLE schemas) AND (tableoid, oid) NOT IN (TABLE installed)
  UNION ALL
  SELECT format('type %s', oid::regtype),
         concat(format_type(nullif(typbasetype, 0), typtypmod), typnotnull,
           ARRAY(SELECT enumlabel FROM pg_enum WHERE enumtypid = t.oid ORDER BY enumsortorder),
           ARRAY(SELECT pg_get_constraintdef(oid) FROM pg_constraint WHERE contypid = t.oid ORDER BY 1))
    FROM pg_type t
   WHERE typnamespace IN (TABLE schemas) AND typtype IN ('e', 'd', 'r')
     AND (tableoid, oid) NOT IN (TABLE installed)`;

// One database has them in its own schema, and a tenant's schema finds the same ones in another.
const OF_EXTENSIONS = `
  SELECT DISTINCT format('%I.%s', nspname, name) AS name
    FROM (SELECT tableoid, oid, pronamespace, quote_ident(proname) FROM pg_proc
          UNION ALL SELECT tableoid, oid, typnamespace, quote_ident(typname) FROM pg_type
          UNION ALL SELECT tableoid, oid, opcnamespace, quote_ident(opcname) FROM pg_opclass
          UNION ALL SELECT tableoid, oid, oprnamespace, oprname::text FROM pg_operator) AS o (class, id, schema, name)
    JOIN pg_depend ON (classid, objid, deptype) = (class, id, 'e') JOIN pg_namespace n ON n.oid = schema`;
const QUALIFIED = /(?<![\w$."])(?:[\w$]+|"[^"]+")\.([\w$]+|"[^"]+"|[-+*/<>=~!@#%^&|`?]+)/g;

const VARCHAR = /'(?:[^']|'')*'::character varying/g;
const VARCHARS = new RegExp(
  `\\(ARRAY\\[(${VARCHAR.source}(?:, ${VARCHAR.source})*)\\]\\)::text\\[\\]`,
  'g',
);

/**
 * The server prints `IN ('a', 'b')` on a varchar differently after a migration and after loading a
 * dump. This converts to the second form.
 */
function asReloaded(definition: string): string {
  return definition.replace(
    VARCHARS,
    (_, list: string) => `ARRAY[${list.replace(VARCHAR, '($&)::text')}]`,
  );
}

/** Whether `db:isolate` makes this object of a shape, and no migration. */
export function isOfIsolation(object: string): boolean {
  return object.startsWith('isolation on ') || object.startsWith(`policy ${POLICY_PREFIX}`);
}

/**
 * Reads a schema's definitions for comparison. It leaves out what may differ between equivalent
 * databases: the order of columns, and the names of `home`, of extensions' schemas and of the
 * isolation role.
 */
export async function shapeOf(
  client: Client,
  scope: Scope,
  home: string,
  records: readonly RecordTable[],
): Promise<Shape> {
  const values = [
    scope === 'all' ? null : scope === 'own' ? [home] : scope,
    records.map(({ name }) => name),
    ENABLING_POLICIES,
  ];
  const [{ rows }, members] = await rolledBack(
    client,
    async (ask) =>
      [
        await client.query<{ object: string; definition: string }>(OBJECTS, values),
        new Set((await ask(OF_EXTENSIONS)).map((row) => row.name)),
      ] as const,
    { begin: BEGIN },
  );
  const name = home.replaceAll('"', '""').replace(/\W/g, '\\$&');
  const qualifier = new RegExp(`(?<![\\w$."])(${name}|"${name}")\\.`, 'g');
  const bare = (text: string): string =>
    text
      .replace(QUALIFIED, (whole, own: string) => (members.has(whole) ? own : whole))
      .replace(qualifier, '');
  const pairs = rows.map(
    ({ object, definition }) => [bare(object), bare(asReloaded(definition))] as const,
  );
  return new Map(pairs.sort(([a], [b]) => (a < b ? -1 : 1)));
}
