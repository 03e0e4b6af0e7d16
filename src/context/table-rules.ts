import { isMapping } from '../arguments';
import { ConfigurationError, quoteName } from '../errors';

/** What a table is, where its entity or model does not say. */
export type TableRule =
  /** The table belongs to no tenant, and never moves. */
  | 'global'
  /** Every shard has the same rows, put there by migrations. */
  | 'everywhere'
  /** This column holds the tenant's key. */
  | { readonly key: string }
  /** Its rows belong to the row that this column refers to. */
  | { readonly through: string };

/** By table name, or by `schema.table`. */
export type TableRules = Readonly<Record<string, TableRule>>;

export function checkTableRules(rules: unknown): void {
  if (rules === undefined) return;
  if (!isMapping(rules)) {
    throw new ConfigurationError(
      "@ConnectsTo: tables must map table names to what they are, as in { plans: 'global' }.",
    );
  }
  const [table] = Object.entries(rules).find(([, rule]) => !isRule(rule)) ?? [];
  if (table === undefined) return;
  throw new ConfigurationError(
    `@ConnectsTo: the table ${quoteName(table)} must be 'global', 'everywhere', { key: column } or { through: column }.`,
  );
}

function isRule(rule: unknown): boolean {
  if (rule === 'global' || rule === 'everywhere') return true;
  const [[name, column] = [], another] = Object.entries(Object(rule) as object);
  return (
    !another && (name === 'key' || name === 'through') && typeof column === 'string' && !!column
  );
}
