import { setTimeout as delay } from 'node:timers/promises';
import type { Client } from 'pg';
import type { DatabaseConfig } from '../../config/database-config';
import { withClient } from '../client';
import type { Check, Verdict } from './check';
import { identify, Writers } from './writers';

const LONGEST_WAIT_SECONDS = 2;
const POLL_MS = 20;
const PAGE = 8192n;

interface Replay {
  readonly replayed: bigint;
  readonly received: bigint;
  readonly isPaused: boolean;
  readonly isStreaming: boolean;
  /** Seconds since the last transaction that it replayed was committed. */
  readonly age: number | null;
}

/** A cut-off replica has replayed all it received, so only the writer's position shows its lag. */
export const lagCheck: Check = {
  name: 'lag',
  prepare: (survey) => async (client, config) => {
    if (!config.replica) return undefined;
    const own = await identify(client);
    const { writer } = await Writers.of(survey).kinshipOf(config, own);
    return writer && own.isStandby ? await measure(client, config, writer) : undefined;
  },
};

async function measure(
  client: Client,
  { maxLag }: DatabaseConfig,
  writer: DatabaseConfig,
): Promise<Verdict> {
  let replay = await replayOf(client);
  const target = await withClient(writer, positionOf);
  if (target === undefined) {
    return { level: 'warning', message: `Unknown, since ${writer.name} is a standby too.` };
  }
  if (replay.replayed > target) {
    return {
      level: 'error',
      message: `Ahead of ${writer.name}, so it follows another server. Check which is the writer.`,
    };
  }
  const began = performance.now();
  let waited = 0;
  // A max_lag of 0 still allows for the journey.
  const patience = Math.min(Math.max(maxLag, 0.1), LONGEST_WAIT_SECONDS);
  while (!hasReached(replay, target) && waited < patience) {
    await delay(POLL_MS);
    waited = (performance.now() - began) / 1000;
    replay = await replayOf(client);
  }

  const fault = faultOf(replay);
  if (hasReached(replay, target)) {
    const message = `Has all that ${writer.name} had written${waited ? `, after ${waited.toFixed(2)} s` : ''}.`;
    return fault ? { level: 'warning', message: `${message} ${fault}` } : { level: 'ok', message };
  }
  const isOver = waited >= maxLag || (replay.age ?? 0) > maxLag;
  const age =
    replay.age === null ? '' : ` Its last transaction is ${Math.round(replay.age)} s old.`;
  return {
    level: isOver ? 'error' : 'warning',
    message: `${target - replay.replayed} bytes behind ${writer.name} after ${waited.toFixed(1)} s, and max_lag is ${maxLag} s.${age} ${fault ?? 'Look at its load, its link, and queries that hold up replay.'}`,
  };
}

function hasReached({ replayed, received, isPaused }: Replay, target: bigint): boolean {
  // A writer flushes whole pages, which can end inside a record that is not yet finished.
  const mayBeInsideRecord = target % PAGE === 0n && received >= target && !isPaused;
  return replayed >= target - (mayBeInsideRecord ? 4n * PAGE : 0n);
}

function faultOf({ isPaused, isStreaming }: Replay): string | undefined {
  if (isPaused) return 'Its replay is paused: run pg_wal_replay_resume() on it.';
  return isStreaming ? undefined : 'It is not streaming: check its primary_conninfo and its log.';
}

async function positionOf(writer: Client): Promise<bigint | undefined> {
  const { rows } = await writer.query<{ at: string }>(
    "SELECT pg_current_wal_flush_lsn() - '0/0' AS at WHERE NOT pg_is_in_recovery()",
  );
  return rows[0] && BigInt(rows[0].at);
}

async function replayOf(client: Client): Promise<Replay> {
  type Row = Omit<Replay, 'replayed' | 'received'> & Record<'replayed' | 'received', string | null>;
  const { rows } = await client.query<Row>(
    `SELECT pg_last_wal_replay_lsn() - '0/0' AS replayed,
            pg_last_wal_receive_lsn() - '0/0' AS received,
            pg_is_wal_replay_paused() AS "isPaused",
            EXISTS (SELECT FROM pg_stat_wal_receiver) AS "isStreaming",
            extract(epoch FROM clock_timestamp() - pg_last_xact_replay_timestamp())::float8 AS age`,
  );
  const row = rows[0] as Row;
  return { ...row, replayed: BigInt(row.replayed ?? 0), received: BigInt(row.received ?? 0) };
}
