import type { DirectoryTask } from '../directory-task';
import { roomOn, WORKERS_PER_MOVE, type Limit } from '../moves/replication-room';
import type { Shard } from './layout';
import type { PlannedMove } from './plan';
import { visit } from './visit';

/** How many of these live moves can run at once, even if all meet on the server with the least room. */
export async function liveCapacity(
  run: DirectoryTask,
  shards: readonly Shard[],
  moves: readonly Pick<PlannedMove, 'from' | 'to'>[],
): Promise<number> {
  const sources = new Set(moves.map(({ from }) => from));
  const targets = new Set(moves.map(({ to }) => to));
  const ends = shards.filter(({ name }) => sources.has(name) || targets.has(name));
  const { values, errors } = await visit(run, ends, roomOn);
  // Each move reports an unreachable server itself.
  if (errors.size > 0) return 1;
  const each = Math.max(...[...values.values()].map(({ perMove }) => perMove));
  const least = (limits: readonly Limit[]): number => Math.min(...limits.map(({ free }) => free));
  const limits = [...values].flatMap(([name, { sending, origins, workers }]) => [
    sources.has(name) ? least(sending) / each : Infinity,
    targets.has(name) ? Math.min(origins.free / each, least(workers) / WORKERS_PER_MOVE) : Infinity,
  ]);
  return Math.max(1, Math.floor(Math.min(...limits)));
}
