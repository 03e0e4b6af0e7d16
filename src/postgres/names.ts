import { escapeIdentifier } from 'pg';

/** The most bytes in an identifier. PostgreSQL truncates a longer one, and raises no error. */
export const LONGEST_NAME = 63;

/** A table's qualified name, as SQL. */
export function quotedTable(table: { readonly schema: string; readonly name: string }): string {
  return `${escapeIdentifier(table.schema)}.${escapeIdentifier(table.name)}`;
}

interface Named {
  readonly schema: string | null;
  readonly name: string;
}

export function isSameTable(one: Named, other: Named): boolean {
  return one.name === other.name && one.schema === other.schema;
}
