import type { ReplicaSet } from './replica-set';

/**
 * A mover announces that it will add or delete a tenant's rows, and then waits this long. So a read
 * that ends within this time of its last question need not ask again.
 */
export const NOTICE_MS = 500;

/** A move whose rows may be on both its shards. */
export interface Move {
  readonly id: string;
  readonly key: string;
  readonly source: string;
  readonly target: string;
  /** Where the key lives now. */
  readonly home: string;
  /** Whether the replicas of its home may still lack its rows. */
  readonly isArriving: boolean;
  /** Whether the rows on the source are being deleted, or have been. */
  readonly isCleaned: boolean;
  /** The key column of each table and view, or null where every row is the tenant's. */
  readonly columns: Readonly<Record<string, string | null>>;
}

/** Whether a key lives on a shard, still does but takes no writes, or has left. */
export type Standing = 'home' | 'fenced' | 'gone';

/** What a directory knows of keys that move. */
export interface Moves {
  /** Whether only the key's writer is sure to have its rows. */
  isMoving(key: string): boolean;
  /** Whether a statement may go to this shard with no question. */
  isSure(key: string, shard: string): boolean;
  /** As of a moment after the call. */
  standing(key: string, shard: string, writer: ReplicaSet): Promise<Standing>;
  /** Those that have not ended, or ended within this many seconds. It is never cached. */
  moves(seconds: number): Promise<Move[]>;
}
