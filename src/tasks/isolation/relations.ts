import type { Ask } from '../../postgres/request';
import type { TablePath } from '../../tables/description';

/** A set of schemas: `home` alone, or all except `otherSchemas`. */
export type Area =
  | { readonly home: string; readonly otherSchemas: null }
  | { readonly home: 'public'; readonly otherSchemas: readonly string[] };

export interface FoundPolicy {
  readonly name: string;
  readonly isPermissive: boolean;
  readonly command: string;
  /** Empty for PUBLIC. */
  readonly roles: readonly string[];
  /** Those of the app's logins that it is for. */
  readonly logins: readonly string[];
  readonly using: string | null;
  readonly check: string | null;
  readonly comment: string | null;
  /** The transactions that last wrote it, and its comment. */
  readonly writer: string;
  readonly commentWriter: string | null;
}

/** A table or a partition, with its row security. */
export interface Relation {
  readonly id: string;
  /** Quoted, with its schema. */
  readonly sql: string;
  /** The table that it is, or is a partition of. */
  readonly root: TablePath;
  readonly isPartition: boolean;
  readonly isForeign: boolean;
  /** Whether this session may give it policies. A foreign table takes none. */
  readonly isAlterable: boolean;
  readonly hasRowSecurity: boolean;
  /** Whether PUBLIC has a privilege on it, so that revoking the role's grants does not close it. */
  readonly isPublic: boolean;
  /** Those of the app's logins that its policies do not bind. */
  readonly exempt: readonly string[];
  readonly policies: readonly FoundPolicy[];
}

/** SQL for whether the schema `nspname` is in the area of `$1` and `$2`. */
export const IN_AREA = `(nspname = $1 OR $2::name[] IS NOT NULL AND nspname <> ALL ($2)
  AND nspname !~ '^pg_|^(information_schema|connects_to)$')`;

const RELATIONS = `
  WITH logins AS (SELECT * FROM pg_roles WHERE rolname = ANY ($3))
  SELECT c.oid::text AS id, format('%s.%I', c.relnamespace::regnamespace, c.relname) AS sql,
         json_build_object('schema', nspname, 'name', root.relname) AS root, c.relispartition AS "isPartition",
         c.relkind = 'f' AS "isForeign", c.relkind <> 'f' AND pg_has_role(c.relowner, 'USAGE') AS "isAlterable", c.relrowsecurity AS "hasRowSecurity",
         has_any_column_privilege('public', c.oid, 'SELECT, INSERT, UPDATE')
           OR has_table_privilege('public', c.oid, 'DELETE, TRUNCATE') AS "isPublic",
         ARRAY(SELECT rolname FROM logins l WHERE rolsuper OR rolbypassrls
                   OR NOT c.relforcerowsecurity AND pg_has_role(l.oid, c.relowner, 'USAGE') ORDER BY 1) AS exempt,
         ARRAY(SELECT json_build_object(
                 'name', polname, 'isPermissive', polpermissive,
                 'command', CASE polcmd WHEN 'r' THEN 'SELECT' WHEN 'a' THEN 'INSERT' WHEN 'w' THEN 'UPDATE' WHEN 'd' THEN 'DELETE' ELSE 'ALL' END,
                 'roles', ARRAY(SELECT pg_get_userbyid(id) FROM unnest(polroles) AS id WHERE id <> 0),
                 'logins', ARRAY(SELECT rolname FROM logins l WHERE NOT rolsuper AND EXISTS (
                             SELECT FROM unnest(nullif(polroles, '{0}')) AS id WHERE pg_has_role(l.oid, id, 'USAGE')) ORDER BY 1),
                 'using', CASE WHEN NOT starts_with(polname, 'connects_to_') THEN pg_get_expr(polqual, polrelid) END,
                 'check', CASE WHEN NOT starts_with(polname, 'connects_to_') THEN pg_get_expr(polwithcheck, polrelid) END,
                 'comment', description, 'writer', p.xmin::text, 'commentWriter', d.xmin::text)
                 FROM pg_policy p LEFT JOIN pg_description d ON (objoid, classoid) = (p.oid, p.tableoid)
                WHERE polrelid = c.oid ORDER BY polname) AS policies
    FROM pg_class root JOIN pg_namespace n ON n.oid = root.relnamespace,
         LATERAL (SELECT root.oid UNION SELECT relid FROM pg_partition_tree(root.oid) WHERE root.relkind = 'p') AS member (id)
    JOIN pg_class c ON c.oid = member.id
   WHERE root.relkind IN ('r', 'p') AND NOT root.relispartition AND ${IN_AREA}
   ORDER BY nspname, root.relname, c.relispartition, c.relname`;

export function readRelations(
  ask: Ask,
  { home, otherSchemas }: Area,
  logins: readonly string[],
): Promise<Relation[]> {
  return askJson<Relation>(ask, RELATIONS, [home, otherSchemas, logins]);
}

/** Fetches the rows as one JSON text, so that the app's pg type parsers cannot change them. */
export async function askJson<Row>(ask: Ask, sql: string, values: unknown[]): Promise<Row[]> {
  const [row] = await ask(
    `SELECT coalesce(json_agg(found), '[]')::text AS json FROM (${sql}) AS found`,
    values,
  );
  return JSON.parse(row?.json as string) as Row[];
}
