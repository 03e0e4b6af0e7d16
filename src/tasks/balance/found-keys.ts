import { escapeIdentifier } from 'pg';
import { ConfigurationError } from '../../errors';
import type { Side } from '../moves/side';
import { labelOf, nameOn, onlyOn, type TenantTable } from '../moves/tenant-tables';

const COLUMN = `
  SELECT typcategory = 'D' AS "isTime", EXISTS (
           SELECT FROM pg_index JOIN pg_opclass o ON o.oid = indclass[0] JOIN pg_am m ON m.oid = opcmethod
            WHERE indrelid = attrelid AND indkey[0] = attnum AND indcollation[0] = attcollation
              AND indisvalid AND indpred IS NULL AND opcdefault AND amname = 'btree' AND indoption[0] IN (0, 3)
         ) AS "isIndexed"
    FROM pg_attribute JOIN pg_type t ON t.oid = atttypid WHERE attrelid = $1::regclass AND attname = $2`;

/** Every key that a shard's rows have, as text. */
export async function keysOn(side: Side, tables: readonly TenantTable[]): Promise<Set<string>> {
  const keys = new Set<string>();
  for (const table of tables) {
    if (table.column === null) continue;
    const [facts] = await side.ask(COLUMN, [nameOn(side, table), table.column]);
    if (facts?.isTime) {
      throw new ConfigurationError(
        `${labelOf(table)}.${table.column} holds times, and a directory cannot list those that are to come. Name the tenant's column in --column, or --skip the table.`,
      );
    }
    const [from, column] = [`${onlyOn(side, table)} AS t`, `t.${escapeIdentifier(table.column)}`];
    // A loose index scan, which steps from each key to the next. DISTINCT would read every row.
    const found = facts?.isIndexed
      ? `RECURSIVE found (key) AS (
           (SELECT ${column} FROM ${from} ORDER BY 1 LIMIT 1) UNION ALL
           SELECT (SELECT ${column} FROM ${from} WHERE ${column} > found.key ORDER BY 1 LIMIT 1)
             FROM found WHERE key IS NOT NULL)`
      : `found (key) AS (SELECT DISTINCT ${column} FROM ${from})`;
    for (const { key } of await side.ask(
      `WITH ${found} SELECT key::text FROM found WHERE key IS NOT NULL`,
    ))
      keys.add(key as string);
  }
  return keys;
}
