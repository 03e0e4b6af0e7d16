import type { DatabaseError } from 'pg';
import { ConnectsToError } from '../../errors';

/**
 * SQL for whether a policy may hide rows of a table from this user. A policy that admits every row
 * does not count: `db:isolate` gives such a policy to every user except its own role.
 */
export function mayHideRows(table: string): string {
  return `(row_security_active(${table}) AND (
    SELECT bool_or(polpermissive AND pg_get_expr(polqual, polrelid) = 'true') AND bool_and(polpermissive)
      FROM pg_policy WHERE polrelid = ${table} AND polcmd IN ('r', '*')
       AND EXISTS (SELECT FROM unnest(polroles) AS id WHERE CASE id WHEN 0 THEN true ELSE pg_has_role(id, 'USAGE') END)
  ) IS NOT TRUE)`;
}

/** Under `row_security = off`, the server refuses a statement that a policy would filter. Other errors pass. */
export function explainHiddenRows(cause: unknown): unknown {
  const { routine, message } = cause as Partial<DatabaseError>;
  if (routine !== 'check_enable_rls') return cause;
  return new ConnectsToError(
    'ROWS_HIDDEN',
    `The task must see every row, and a policy binds its user: ${message}. Give each shard a role named tasks, whose user has BYPASSRLS, or owns tables with no forced row security. Then run this again.`,
    { cause },
  );
}
