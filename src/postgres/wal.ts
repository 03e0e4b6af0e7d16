import { askAside } from './admin';
import type { Connection } from './connection';
import { hasSqlState, SQLSTATE } from './sqlstate';

/** Where a server stands in its write-ahead log. */
export interface WalReading {
  /** The cluster's identifier, which physical replicas share and a promotion keeps. */
  readonly system: bigint;
  /** A standby only tells a lower bound of its own. */
  readonly timeline: number;
  /** What a writer has flushed, or a standby has replayed. */
  readonly lsn: bigint;
  readonly standby: boolean;
  /** On a standby, seconds since the last transaction that it replayed was committed. */
  readonly replayAge: number | undefined;
}

/** The functions are not there, not allowed, not supported, or not usable in the server's state. */
const REFUSALS = [
  SQLSTATE.undefinedFunction,
  SQLSTATE.insufficientPrivilege,
  SQLSTATE.featureNotSupported,
  SQLSTATE.objectNotInPrerequisiteState,
];

const PAGE = 8192n;
/** The smallest that a segment can be. Each starts with a page that has a longer header. */
const SEGMENT = 1024n * 1024n;

// Any user may call all of these. The replay position is not null after a promotion or a crash, so
// it cannot tell a standby by itself.
const readingOf = (onWriter: string): string => `
  SELECT standby, (SELECT system_identifier FROM pg_control_system())::text AS system,
         (CASE WHEN standby THEN pg_last_wal_replay_lsn() ELSE ${onWriter} END - '0/0')::text AS lsn,
         CASE WHEN standby
              THEN greatest((SELECT timeline_id FROM pg_control_checkpoint()),
                            (SELECT min_recovery_end_timeline FROM pg_control_recovery()))
              ELSE ('x' || left(pg_walfile_name(pg_current_wal_lsn()), 8))::bit(32)::int END::text AS timeline,
         extract(epoch FROM clock_timestamp() - pg_last_xact_replay_timestamp())::text AS age
    FROM pg_is_in_recovery() AS standby`;

const FLUSHED = readingOf('pg_current_wal_flush_lsn()');
const INSERTED = readingOf('pg_current_wal_insert_lsn()');
// Only the insert position covers an asynchronous commit. But it may stand behind another session's
// unflushed record, which an idle replica takes many seconds to get.
const COMMITTED = readingOf(`CASE current_setting('synchronous_commit')
  WHEN 'off' THEN pg_current_wal_insert_lsn() ELSE pg_current_wal_flush_lsn() END`);

/** Nothing where the server lacks the functions or refuses them, as some managed readers do. */
export function readWal(connection: Connection): Promise<WalReading | undefined> {
  return read(connection, FLUSHED);
}

/** A position on a writer that every commit so far lies before. */
export async function readCommitted(
  connection: Connection,
  mayBeUnflushed: boolean,
): Promise<WalReading | undefined> {
  const reading = await read(connection, mayBeUnflushed ? INSERTED : COMMITTED);
  // The next record would start after an empty page's header, and replay stops before it.
  if (!reading) return undefined;
  const { lsn } = reading;
  const header = lsn % PAGE === 24n ? 24n : lsn % SEGMENT === 40n ? 40n : 0n;
  return { ...reading, lsn: lsn - header };
}

async function read(connection: Connection, sql: string): Promise<WalReading | undefined> {
  try {
    const rows = connection.inTransaction
      ? await askAside(connection)(sql)
      : (await connection.command(sql)).rows;
    const [row] = rows as Record<string, string | null>[];
    if (!row?.lsn || !row.system) return undefined;
    return {
      standby: Boolean(row.standby),
      system: BigInt.asUintN(64, BigInt(row.system)),
      timeline: Number(row.timeline),
      lsn: BigInt(row.lsn),
      replayAge: row.standby && row.age ? Number(row.age) : undefined,
    };
  } catch (error) {
    if (hasSqlState(error, ...REFUSALS)) return undefined;
    throw error;
  }
}
