import type { Connection } from './connection';

/** Where a server stands in its write-ahead log. */
export interface WalPosition {
  /** The cluster's identifier, which physical replicas share and a promotion keeps. */
  readonly system: bigint;
  /** A standby only tells a lower bound of its own. */
  readonly timeline: number;
  /** What a writer has flushed, or a standby has replayed. */
  readonly lsn: bigint;
}

export interface WalReading extends WalPosition {
  readonly standby: boolean;
  /** On a standby, seconds since the last transaction that it replayed was committed. */
  readonly replayAge: number | undefined;
}

// Any user may call all of these. The replay position is not null after a promotion or a crash, so
// it cannot tell a standby by itself.
const READING = `
  SELECT standby, (SELECT system_identifier FROM pg_control_system())::text AS system,
         (CASE WHEN standby THEN pg_last_wal_replay_lsn() ELSE pg_current_wal_flush_lsn() END - '0/0')::text AS lsn,
         CASE WHEN standby
              THEN greatest((SELECT timeline_id FROM pg_control_checkpoint()),
                            (SELECT min_recovery_end_timeline FROM pg_control_recovery()))
              ELSE ('x' || left(pg_walfile_name(pg_current_wal_lsn()), 8))::bit(32)::int END::text AS timeline,
         extract(epoch FROM clock_timestamp() - pg_last_xact_replay_timestamp())::text AS age
    FROM pg_is_in_recovery() AS standby`;

/** Nothing where the server lacks the functions or refuses them, as some managed readers do. */
export async function readWal(connection: Connection): Promise<WalReading | undefined> {
  try {
    const [row] = (await connection.command(READING)).rows as Record<string, string | null>[];
    if (!row?.lsn || !row.system) return undefined;
    return {
      standby: Boolean(row.standby),
      system: BigInt.asUintN(64, BigInt(row.system)),
      timeline: Number(row.timeline),
      lsn: BigInt(row.lsn),
      replayAge: row.standby && row.age ? Number(row.age) : undefined,
    };
  } catch (error) {
    if (connection.lost) throw error;
    return undefined;
  }
}
