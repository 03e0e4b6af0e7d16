import type { Side } from '../moves/side';
import { nameOn, type TenantTable } from '../moves/tenant-tables';

/** The server's counters for a shard's tables, at one moment. */
export interface Counters {
  readonly scans: number;
  readonly writes: number;
  readonly atMs: number;
}

export interface Load {
  readonly scansPerSecond: number;
  readonly writesPerSecond: number;
}

const COUNTERS = `
  SELECT coalesce(sum(seq_scan + coalesce(idx_scan, 0)), 0)::float8 AS scans,
         coalesce(sum(n_tup_ins + n_tup_upd + n_tup_del), 0)::float8 AS writes
    FROM pg_stat_user_tables
   WHERE relid = ANY ($1::regclass[])
      OR relid IN (SELECT tree.relid FROM unnest($1::regclass[]) AS root, pg_partition_tree(root) AS tree)`;

export async function readCounters(side: Side, tables: readonly TenantTable[]): Promise<Counters> {
  const [row] = await side.ask(COUNTERS, [tables.map((table) => nameOn(side, table))]);
  return { scans: row?.scans as number, writes: row?.writes as number, atMs: performance.now() };
}

export function loadBetween(first: Counters, last: Counters): Load {
  // The counters may have been reset in between.
  const rate = (name: 'scans' | 'writes'): number =>
    Math.round((1000 * Math.max(0, last[name] - first[name])) / (last.atMs - first.atMs));
  return { scansPerSecond: rate('scans'), writesPerSecond: rate('writes') };
}
