import type { DirectoryTask } from '../directory-task';
import type { Shard } from './layout';
import type { PlannedMove } from './plan';
import { visit } from './visit';

interface Free {
  /** Slots with a sender, on a source. */
  readonly slots: number;
  /** On a target. */
  readonly origins: number;
  readonly workers: number;
  /** How many tables one move copies at a time. */
  readonly copiers: number;
}

const setting = (name: string): string => `current_setting('${name}')::int`;

const FREE = `
  SELECT least(${setting('max_replication_slots')} - (SELECT count(*) FROM pg_replication_slots),
               ${setting('max_wal_senders')} - (SELECT count(*) FROM pg_stat_replication))::int AS slots,
         (coalesce(current_setting('max_active_replication_origins', true)::int, ${setting('max_replication_slots')})
           - (SELECT count(*) FROM pg_replication_origin))::int AS origins,
         (least(${setting('max_logical_replication_workers')}, ${setting('max_worker_processes')} - 1)
           - (SELECT count(pid) FROM pg_stat_subscription))::int AS workers,
         greatest(${setting('max_sync_workers_per_subscription')}, 1) AS copiers`;

/** How many of these live moves can run at once, even if all meet on the server with the least room. */
export async function liveCapacity(
  run: DirectoryTask,
  shards: readonly Shard[],
  moves: readonly Pick<PlannedMove, 'from' | 'to'>[],
): Promise<number> {
  const sources = new Set(moves.map(({ from }) => from));
  const targets = new Set(moves.map(({ to }) => to));
  const ends = shards.filter(({ name }) => sources.has(name) || targets.has(name));
  const { values, errors } = await visit(
    run,
    ends,
    async ({ ask }) => (await ask(FREE))[0] as unknown as Free,
  );
  // The moves themselves say what is wrong with a server.
  if (errors.size > 0) return 1;
  const each = 1 + Math.max(...[...values.values()].map(({ copiers }) => copiers));
  const limits = [...values].flatMap(([name, { slots, origins, workers }]) => [
    sources.has(name) ? slots / each : Infinity,
    // A move gets by with one worker that copies, beside the one that applies.
    targets.has(name) ? Math.min(origins / each, workers / 2) : Infinity,
  ]);
  return Math.max(1, Math.floor(Math.min(...limits)));
}
