import { setTimeout as delay } from 'node:timers/promises';
import type { DatabaseConfig } from '../../../config/database-config';
import type { Ask } from '../../../postgres/request';
import { identify } from '../../../postgres/identity';
import {
  askLatestXid,
  askReceiver,
  askWal,
  type Receiver,
  type WalReading,
} from '../../../postgres/wal';
import { askOn, withClient } from '../../admin/client';
import type { Check, Verdict } from './check';
import { originOf, Writers } from './writers';

const LONGEST_WAIT_SECONDS = 2;
const POLL_MS = 20;
const PAGE = 8192n;
const LOOK = 'Look at its load, its link, and queries that hold up replay.';

/** A server may report its LSN and refuse the rest. */
type Replay = WalReading & Partial<Receiver>;

/** A disconnected replica has replayed all it received, so only the writer's LSN shows its lag. */
export const lagCheck: Check = {
  name: 'lag',
  prepare: (survey) => async (client, config) => {
    if (!config.replica) return undefined;
    const own = await originOf(client);
    const { writer } = await Writers.of(survey).kinshipOf(config, own);
    if (!writer || !own.isStandby) return undefined;
    const ask = askOn(client);
    return await withClient(writer, async (other) => {
      const askWriter = askOn(other);
      if ((await identify(askWriter)).isStandby)
        return { level: 'warning', message: `Unknown, since ${writer.name} is a standby too.` };
      const replay = await replayOf(ask);
      const target = replay && (await askWal(askWriter));
      return replay && target
        ? await measureByLsn(ask, config, writer, { replay, target: target.lsn })
        : await measureByXid(ask, config, writer, await askLatestXid(askWriter));
    });
  },
};

async function measureByLsn(
  ask: Ask,
  { maxLag }: DatabaseConfig,
  writer: DatabaseConfig,
  { replay, target }: { replay: Replay; target: bigint },
): Promise<Verdict> {
  if (replay.lsn > target) {
    return {
      level: 'error',
      message: `Ahead of ${writer.name}, so it follows another server. Check which is the writer.`,
    };
  }
  const waited = hasReached(replay, target)
    ? 0
    : await waitFor(maxLag, async () =>
        hasReached((replay = (await replayOf(ask)) ?? replay), target),
      );

  const fault = faultOf(replay);
  if (hasReached(replay, target)) {
    const message = `Has all that ${writer.name} had written${waited ? `, after ${waited.toFixed(2)} s` : ''}.`;
    return fault ? { level: 'warning', message: `${message} ${fault}` } : { level: 'ok', message };
  }
  const isOver = waited >= maxLag || (replay.replayAge ?? 0) > maxLag;
  const age =
    replay.replayAge === undefined
      ? ''
      : ` Its last transaction is ${Math.round(replay.replayAge)} s old.`;
  return {
    level: isOver ? 'error' : 'warning',
    message: `${target - replay.lsn} bytes behind ${writer.name} after ${waited.toFixed(1)} s, and max_lag is ${maxLag} s.${age} ${fault ?? LOOK}`,
  };
}

/** Where the WAL functions are refused, the latest transaction's id still shows who is behind. */
async function measureByXid(
  ask: Ask,
  { maxLag }: DatabaseConfig,
  writer: DatabaseConfig,
  target: bigint,
): Promise<Verdict> {
  let behind = target - (await askLatestXid(ask));
  const waited =
    behind > 0n
      ? await waitFor(maxLag, async () => (behind = target - (await askLatestXid(ask))) <= 0n)
      : 0;
  if (behind <= 0n)
    return { level: 'ok', message: `Has the latest transaction of ${writer.name}.` };
  return {
    level: waited >= maxLag ? 'error' : 'warning',
    message: `${behind} transactions behind ${writer.name} after ${waited.toFixed(1)} s, and max_lag is ${maxLag} s. ${LOOK}`,
  };
}

/** Returns the seconds until the replica caught up, or until the wait timed out. */
async function waitFor(maxLag: number, hasCaughtUp: () => Promise<boolean>): Promise<number> {
  const began = performance.now();
  // A max_lag of 0 still allows for the network's delay.
  const patience = Math.min(Math.max(maxLag, 0.1), LONGEST_WAIT_SECONDS);
  for (;;) {
    await delay(POLL_MS);
    const waited = (performance.now() - began) / 1000;
    if ((await hasCaughtUp()) || waited >= patience) return waited;
  }
}

function hasReached({ lsn, received = 0n, isPaused }: Replay, target: bigint): boolean {
  // A writer flushes whole pages, which can end inside a record that is not yet finished.
  const mayBeInsideRecord = target % PAGE === 0n && received >= target && !isPaused;
  return lsn >= target - (mayBeInsideRecord ? 4n * PAGE : 0n);
}

function faultOf({ isPaused, isStreaming = true }: Replay): string | undefined {
  if (isPaused) return 'Its replay is paused: run pg_wal_replay_resume() on it.';
  return isStreaming ? undefined : 'It is not streaming: check its primary_conninfo and its log.';
}

async function replayOf(ask: Ask): Promise<Replay | undefined> {
  const reading = await askWal(ask);
  return reading && { ...reading, ...(await askReceiver(ask)) };
}
