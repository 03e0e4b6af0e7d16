import { escapeIdentifier, escapeLiteral } from 'pg';
import { schemasOf } from './search-path';

/** `SET` takes each item of these as a literal of its own. */
const LISTS_OF_NAMES = new Set(['search_path', 'temp_tablespaces']);

/** A server setting that goes ahead of a statement and ends with its transaction, so it cannot leak. */
export class Setting {
  readonly name: string;
  readonly value: string;
  readonly setConfig: string;
  readonly setLocal: string;

  constructor(name: string, value: string) {
    const items = LISTS_OF_NAMES.has(name) ? schemasOf(value) : [value];
    const literals = items.map(escapeLiteral).join(', ') || "''";
    this.name = name;
    this.value = value;
    this.setConfig = `pg_catalog.set_config(${escapeLiteral(name)}, ${escapeLiteral(value)}, true)`;
    this.setLocal = `SET LOCAL ${name.split('.').map(escapeIdentifier).join('.')} = ${literals}`;
  }
}

export const READ_ONLY = new Setting('transaction_read_only', 'on');

export const NO_SETTINGS: readonly Setting[] = [];

// This one setting ends with the transaction even without LOCAL, and a SET needs no plan.
const ONLY_READ_ONLY = ['SET transaction_read_only = on'];

/** The statements that apply settings. `SET LOCAL` warns outside a transaction, and a `SELECT` inside one fixes its snapshot too early. */
export function preludeFor(
  settings: readonly Setting[],
  where: 'lone statement' | 'transaction',
): readonly string[] {
  if (where === 'transaction') return settings.map(({ setLocal }) => setLocal);
  if (settings.length === 1 && settings[0] === READ_ONLY) return ONLY_READ_ONLY;
  return [`SELECT ${settings.map(({ setConfig }) => setConfig).join(', ')}`];
}

/** One text has other tables and types under each search path. */
export function searchPathIn(settings: readonly Setting[]): string {
  return settings.findLast(({ name }) => name === 'search_path')?.value ?? '';
}
