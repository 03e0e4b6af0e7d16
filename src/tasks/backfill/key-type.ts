import { escapeIdentifier } from 'pg';
import { quotedTable } from '../../postgres/names';
import type { Ask } from '../../postgres/request';
import type { Link } from './link';

/** The type of a parent's key. Names have a schema only where the search path would not find them. */
export interface KeyType {
  /** As a column's definition has it, such as `character varying(40)`. */
  readonly sql: string;
  /** The catalogue's name for it, such as `varchar`. */
  readonly name: string;
  /** The column's collation, unless it is the type's own. `sql` is quoted. */
  readonly collation: { readonly sql: string; readonly name: string } | null;
  /** The labels of an enum. */
  readonly labels: readonly string[] | null;
  /** The schemas that hold the operators which join the two tables, as an extension's may. */
  readonly operatorSchemas: readonly string[];
}

// A domain is replaced by its base type. Adding a column of a domain type would rewrite the table
// under a lock if it has a check, fail if it is NOT NULL, and give every row the same key if it has
// a default.
const KEY_TYPE = `
  WITH RECURSIVE types AS (
    SELECT attname, atttypid AS id, atttypmod AS modifier, attcollation FROM pg_attribute
     WHERE attrelid = $1::regclass AND (attname = $2 OR attname = ANY ($3))
    UNION ALL
    SELECT attname, typbasetype, typtypmod, attcollation FROM types JOIN pg_type t ON t.oid = id WHERE typtype = 'd')
  SELECT format_type(id, modifier) AS sql, typname::text AS name,
         (SELECT json_build_object('sql', c.oid::regcollation::text, 'name', collname) FROM pg_collation c
           WHERE c.oid = attcollation AND c.oid <> typcollation) AS "collation",
         (SELECT json_agg(enumlabel ORDER BY enumsortorder) FROM pg_enum WHERE enumtypid = id) AS labels,
         ARRAY(SELECT DISTINCT nspname::text FROM types JOIN pg_operator ON (oprleft, oprname) = (id, '=')
                 JOIN pg_namespace n ON n.oid = oprnamespace WHERE nspname <> 'pg_catalog') AS "operatorSchemas"
    FROM types JOIN pg_type t ON t.oid = id WHERE attname = $2 AND typtype <> 'd'`;

export async function keyTypeOf(
  ask: Ask,
  { parent, parentColumn, through }: Link,
): Promise<KeyType> {
  const [row] = await ask(`SELECT to_json(found)::text AS found FROM (${KEY_TYPE}) AS found`, [
    quotedTable(parent),
    parentColumn,
    through.referenced,
  ]);
  return JSON.parse(row?.found as string) as KeyType;
}

/**
 * Puts the operators' schemas on the search path. Otherwise text's `=` would replace citext's, and
 * miss parents that the foreign key finds.
 */
export async function searchOperators(ask: Ask, { operatorSchemas }: KeyType): Promise<void> {
  await ask(
    "SELECT set_config('search_path', concat_ws(',', nullif(current_setting('search_path'), ''), $1::text), false)",
    [operatorSchemas.map(escapeIdentifier).join() || null],
  );
}
