import { setTimeout as delay } from 'node:timers/promises';
import type { DatabaseConfig } from '../../config/database-config';
import { withConnection } from '../../postgres/admin';
import type { Ask } from '../../postgres/request';
import { identify } from '../../postgres/identity';
import { maintenanceDatabases, onFirstOpen } from '../../postgres/maintenance-database';
import { askLatestXid, askWal, commitXid, readCommitted, replayablePart } from '../../postgres/wal';

const WAIT_MS = 5000;
const POLL_MS = 20;

/**
 * What a standby must reach: the LSN if both servers report theirs, and else a transaction's id.
 */
interface Goal {
  readonly lsn: bigint | undefined;
  readonly xid: () => Promise<bigint>;
}

/**
 * Waits a limited time for the replicas among `databases` to catch up with the writer, and returns
 * whether they did.
 */
export async function replayed(
  writer: DatabaseConfig,
  databases: readonly DatabaseConfig[],
): Promise<boolean> {
  const replicas = databases.filter(({ replica }) => replica);
  if (replicas.length === 0) return true;
  const now = await withConnection(writer, (_ask, connection) => readCommitted(connection, false));
  let xid: Promise<bigint> | undefined;
  const goal = { lsn: now?.lsn, xid: () => (xid ??= withConnection(writer, commitXid)) };
  const deadline = performance.now() + WAIT_MS;
  // The replica may not have replayed the creation of this database yet.
  const wait = (replica: DatabaseConfig): Promise<boolean> =>
    onFirstOpen(replica, [replica.address.database, ...maintenanceDatabases()], (open) =>
      withConnection(open, (ask) => reaches(ask, goal, deadline)),
    ).catch(() => false);
  const all = Promise.all(replicas.map(wait)).then((answers) => answers.every(Boolean));
  return await Promise.race([all, delay(WAIT_MS, false, { ref: false })]);
}

async function reaches(ask: Ask, goal: Goal, deadline: number): Promise<boolean> {
  let { lsn } = goal;
  for (; performance.now() < deadline; await delay(POLL_MS)) {
    const reading = lsn === undefined ? undefined : await askWal(ask);
    if (!reading) lsn = undefined;
    if (!(reading?.standby ?? (await identify(ask)).isStandby)) return false;
    if (reading && lsn !== undefined) {
      if (reading.lsn >= lsn) return true;
      if (reading.lsn < replayablePart(lsn)) continue;
      // The target LSN may lie inside an unfinished WAL record. A commit makes the writer flush the
      // rest.
      await goal.xid();
    } else if ((await goal.xid()) <= (await askLatestXid(ask))) return true;
  }
  return false;
}
