import type { ConnectionHandler } from '../../connections/connection-handler';
import type { ConnectionClass } from '../../context/connection-class';
import { runInFrame } from '../../context/frame';
import { ConfigurationError, ConnectsToError, quoteName } from '../../errors';
import { tenantLock } from '../../directory/store/tables';
import { tryLock } from '../admin/advisory-lock';
import { withOwnSession } from '../admin/client';
import type { DirectoryTask } from '../directory-task';
import { moveTenant, type MoveTenantOptions } from '../moves';
import { linkOptionsOf, type LinkOptions } from '../moves/link';
import { liveCapacity } from './capacity';
import type { PlannedMove } from './plan';
import { runQueue, type Attempt } from './queue';
import type { Survey } from './survey';

/** One move of a plan, and what came of it. */
export interface BalancingMove extends PlannedMove {
  /** Whether an earlier run began it. */
  readonly resumes: boolean;
  /** It stays `planned` if it was not tried. `refused` changed nothing; `failed` is resumed by the next run. */
  readonly outcome: 'planned' | Attempt['outcome'];
  readonly pausedMs?: number;
  readonly error?: string;
  readonly code?: string;
}

export interface ApplyOptions extends Pick<
  MoveTenantOptions,
  'offline' | 'maxPause' | 'timeout' | keyof LinkOptions | 'entities' | 'dataSource'
> {
  /** The most moves at once. By default 4, or fewer if the servers lack replication slots or workers. */
  readonly concurrency?: number | undefined;
  /** Called as each move ends. */
  readonly onMove?: ((move: BalancingMove, done: number, total: number) => void) | undefined;
}

type Result = Attempt & Pick<BalancingMove, 'pausedMs' | 'error' | 'code'>;

const DEFAULT_CONCURRENCY = 4;
const UNCHANGED = ['MOVE_REFUSED', 'MOVE_IN_PROGRESS', 'MOVE_UNFINISHED'];

/** The unfinished moves, and then the new ones. */
export function listMoves(
  { unfinished }: Survey,
  planned: readonly PlannedMove[],
): BalancingMove[] {
  const resumed = unfinished.map(({ key, source, target, size }) => ({
    key,
    from: source,
    to: target,
    size,
  }));
  return [...resumed, ...planned].map((move, at) => ({
    ...move,
    resumes: at < resumed.length,
    outcome: 'planned',
  }));
}

/** Runs `work` under a lock, since two concurrent plans would both fill the same shard. */
export async function exclusively<T>(
  { store, sessionConfig }: DirectoryTask,
  work: () => Promise<T>,
): Promise<T> {
  const config = await sessionConfig();
  return await runInFrame(undefined, () =>
    withOwnSession(config, async (client) => {
      await client.query(
        "SELECT set_config(name, '0', false) FROM pg_settings WHERE name = 'idle_session_timeout'",
      );
      // No key is empty, so this is no tenant's lock.
      if (await tryLock(client, tenantLock(store.kind, ''))) return await work();
      throw new ConnectsToError(
        'MOVE_IN_PROGRESS',
        'Another run is rebalancing or draining these shards. Let it finish.',
      );
    }),
  );
}

export async function applyMoves(
  run: DirectoryTask,
  { shards, tables, unfinished }: Survey,
  moves: readonly BalancingMove[],
  {
    offline,
    maxPause,
    timeout,
    entities,
    dataSource,
    onMove,
    concurrency = DEFAULT_CONCURRENCY,
    ...link
  }: ApplyOptions,
): Promise<BalancingMove[]> {
  const handler = run.task.handler as ConnectionHandler;
  const connectionClass = run.manager.connectionClass as ConnectionClass;
  const attempt = async (move: BalancingMove): Promise<Result> => {
    const { key, from, to, resumes } = move;
    try {
      if (!resumes) await checkStillWanted(run, move);
      const { pausedMs } = await moveTenant(handler, connectionClass, key, {
        ...tables.get(from)?.options,
        to,
        offline: resumes ? unfinished.find((one) => one.key === key)?.offline : offline,
        maxPause,
        timeout,
        ...linkOptionsOf(link),
        entities,
        dataSource,
      });
      return { outcome: 'moved', pausedMs };
    } catch (thrown) {
      if (thrown instanceof ConfigurationError) throw thrown;
      const { message, code } = thrown as NodeJS.ErrnoException;
      const outcome = UNCHANGED.includes(code ?? '') ? 'refused' : 'failed';
      return { outcome, error: message, ...(code && { code }) };
    }
  };
  const results = new Map<BalancingMove, BalancingMove>();
  const settled = (move: BalancingMove, result: Result): void => {
    const ended = { ...move, ...result };
    results.set(move, ended);
    onMove?.(ended, results.size, moves.length);
  };

  // Moves that were interrupted go first, since they hold slots that the others need.
  for (const resumes of [true, false]) {
    const batch = moves.filter((move) => move.resumes === resumes);
    const hasFailed = [...results.values()].some(({ outcome }) => outcome === 'failed');
    if (batch.length === 0 || hasFailed) continue;
    const room = offline && !resumes ? Infinity : await liveCapacity(run, shards, batch);
    await runQueue(batch, Math.min(concurrency, room), attempt, settled);
  }
  return moves.map((move) => results.get(move) ?? move);
}

/**
 * A plan may run for hours, so each move is checked against the directory again before it starts.
 */
async function checkStillWanted(
  { store }: DirectoryTask,
  { key, from, to }: PlannedMove,
): Promise<void> {
  const home = (await store.lookUp([key])).entries.get(key)?.shard;
  const [target] = await store.shards([to]);
  if (home === from && target?.open) return;
  const change = home === from ? `${to} has been closed` : `${quoteName(key)} is not on ${from}`;
  throw new ConnectsToError(
    'MOVE_REFUSED',
    `The plan is out of date: ${change}. Run the command again for a new one.`,
  );
}
