import { escapeIdentifier } from 'pg';
import { listNames, quoteName } from '../../../errors';
import { existsOn, labelOf, nameOn, rowsOn, type TenantTable } from '../tenant-tables';
import type { MoveCheck, Plan } from './plan';

/**
 * The key must be in its column's canonical form. Otherwise the key `007` would move the rows of
 * the key `7`.
 */
export const keyCheck: MoveCheck = async (plan) => {
  const { source, tables, key } = plan;
  const faults: string[] = [];
  for (const table of tables) {
    if (table.column === null) continue;
    const fits = await source
      .ask(
        `SELECT FROM (SELECT coalesce((NULL::${nameOn(source, table)}).${escapeIdentifier(table.column)}, $1) AS value) AS typed
          WHERE value::text = $2 OR pg_typeof(value)::text ~ '^(date|timestamp)'`,
        [key, key],
      )
      .catch((error: Error & { code?: string }) =>
        error.code?.startsWith('22') ? [] : Promise.reject(error),
      );
    if (fits.length === 0)
      faults.push(
        `${labelOf(table)}.${table.column} cannot hold the key ${quoteName(key)} as it is. Name the right column in --column, or the table in --skip.`,
      );
    else faults.push(...(await otherSpellings(plan, table, table.column)));
  }
  return faults;
};

/** A `citext` column, or a collation that ignores case, holds two of the directory's keys equal. */
async function otherSpellings(
  { run, source, target, key }: Plan,
  table: TenantTable,
  column: string,
): Promise<string[]> {
  const text = `${escapeIdentifier(column)}::text COLLATE "C"`;
  const spellings: string[] = [];
  for (const side of (await existsOn(target, table)) ? [source, target] : [source]) {
    const rows = await side
      .ask(
        `SELECT DISTINCT ${text} AS key FROM ${rowsOn(side, table, key)} AND ${text} <> $1 LIMIT 500`,
        [key],
      )
      // The schema and privilege checks report these errors.
      .catch((error: { code?: string }) =>
        /^(22|42)/.test(error.code ?? '') ? [] : Promise.reject(error),
      );
    spellings.push(...rows.map((row) => row.key as string));
  }
  const others =
    spellings.length > 0 ? [...(await run.store.lookUp(spellings)).entries.keys()] : [];
  if (others.length === 0) return [];
  return [
    `${labelOf(table)}.${column} holds ${quoteName(key)} equal to ${listNames(others)}, which the directory has as another key. Spell the tenant's rows in one way, and remove the other key.`,
  ];
}
