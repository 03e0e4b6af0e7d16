import { escapeIdentifier } from 'pg';
import { pageCount } from '../../tables/catalogue';
import type { Side } from '../moves/side';
import { keyOf, nameOn, onlyOn, type TenantTable } from '../moves/tenant-tables';

export interface Sizes {
  /**
   * The size of each key's rows. Those of tables that are no tenant's, and rows with no key, are
   * under null.
   */
  readonly bytes: Map<string | null, number>;
  /** Whether a table was too large to be read whole. */
  readonly isEstimate: boolean;
}

const PAGES_SAMPLED = 2000;
/** A row's header, and its pointer in the page. */
const ROW_BYTES = 28;

const SHAPE = `
  SELECT ${pageCount('$1::regclass')} AS pages,
         ARRAY(SELECT attname::text FROM pg_attribute WHERE attrelid = $1::regclass AND attnum > 0 AND NOT attisdropped) AS columns`;

/** Measures live rows and not files, which do not shrink when a tenant leaves. */
export async function measureSizes(side: Side, tables: readonly TenantTable[]): Promise<Sizes> {
  const bytes = new Map<string | null, number>();
  let isEstimate = false;
  for (const table of tables) {
    const [shape] = await side.ask(SHAPE, [nameOn(side, table)]);
    const { pages, columns } = shape as { pages: number; columns: string[] };
    const part = Math.min(1, PAGES_SAMPLED / Math.max(pages, 1));
    isEstimate ||= part < 1;
    // Column by column, since the size of a whole row would fetch its TOASTed values.
    const widths = columns.map((one) => `coalesce(pg_column_size(${escapeIdentifier(one)}), 0)`);
    // With a fixed seed, the plan that was printed is the one that is applied.
    const rows = await side.ask(
      `SELECT ${keyOf(side, table, 'sampled.')} AS key, sum(${[`${ROW_BYTES}::bigint`, ...widths].join(' + ')})::float8 AS size
         FROM ${onlyOn(side, table)} AS sampled TABLESAMPLE SYSTEM ($1) REPEATABLE (0) GROUP BY 1`,
      [100 * part],
    );
    for (const { key, size } of rows as { key: string | null; size: number }[])
      bytes.set(key, (bytes.get(key) ?? 0) + Math.round(size / part));
  }
  return { bytes, isEstimate };
}
