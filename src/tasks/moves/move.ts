import { ConnectsToError } from '../../errors';
import { hasSqlState, SQLSTATE } from '../../postgres/sqlstate';
import { inTransaction } from '../admin/client';
import { retryingLocks } from '../admin/lock-timeout';
import type { Side } from './side';
import type { KeptTable, TenantTable } from './tenant-tables';

/** What a move does next, or how it ended. `abort` may follow any step before `finish`. */
export type Step =
  | 'prepare'
  | 'copy'
  | 'verify'
  | 'switch'
  | 'finish'
  | 'moved'
  | 'cleanup'
  | 'cleaned'
  | 'abort'
  | 'aborted';

/** A row of `connects_to.moves`. */
export interface MoveRecord {
  readonly id: string;
  readonly kind: string;
  readonly key: string;
  readonly source: string;
  readonly target: string;
  readonly offline: boolean;
  readonly tables: readonly TenantTable[];
  readonly kept: readonly KeptTable[];
  readonly step: Step;
}

export interface MoveProgress {
  readonly step: Step | 'check';
  /** While it copies: the rows so far, and about how many there are. */
  readonly rows?: number;
  readonly total?: number;
  /** How far the target is behind, in bytes of the source's WAL. */
  readonly lagBytes?: number;
}

/** One move, with a session on each end. */
export interface Move extends Omit<MoveRecord, 'source' | 'target' | 'step'> {
  readonly source: Side;
  readonly target: Side;
  /** How long it waits for anything that makes no progress. */
  readonly timeoutMs: number;
  readonly report: (progress: MoveProgress) => void;
}

/** The name of its publication, slot and subscription. */
export function objectName({ id }: Pick<Move, 'id'>): string {
  return `connects_to_move_${id}`;
}

export function stalled(what: string, timeoutMs: number): ConnectsToError {
  return new ConnectsToError(
    'MOVE_STALLED',
    `For ${timeoutMs / 1000} s, ${what} Nothing is lost: run the same command to go on, or add --abort.`,
  );
}

/**
 * Runs a transaction that needs a strong lock. Other tenants queue behind it, so it uses a short
 * `lock_timeout` and retries.
 */
export async function briefly(
  { client, shard }: Side,
  timeoutMs: number,
  work: () => Promise<unknown>,
): Promise<void> {
  const deadline = performance.now() + timeoutMs;
  // Autovacuum gives way only to a lock that has waited for deadlock_timeout.
  const begin = `BEGIN; SET LOCAL lock_timeout = '100ms';
    SELECT set_config('deadlock_timeout', '50ms', true) WHERE current_setting('is_superuser')::boolean`;
  const pauseAfter = (attempts: number): number => {
    if (performance.now() <= deadline) return Math.min(50 * attempts, 1000);
    throw stalled(
      `open transactions on ${shard} held a table or a sequence. Find them in pg_stat_activity.`,
      timeoutMs,
    );
  };
  await retryingLocks(
    () => inTransaction(client, work, { begin }),
    pauseAfter,
    (error) => hasSqlState(error, SQLSTATE.lockNotAvailable, SQLSTATE.deadlockDetected),
  );
}
