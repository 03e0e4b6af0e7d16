import type { Pool } from '../pool/pool';
import { ServerHealth } from '../pool/health';
import type { Locate, Session } from './session';
import type { Connection } from '../postgres/connection';
import { readWal, type WalReading } from '../postgres/wal';
import type { Route } from '../routing/route';

// One address may hide several servers, so what a replica has replayed is known for each connection.
const readings = new WeakMap<Connection, WalReading | undefined>();

/** The session whose writes a route's replicas must have, if it has any. */
export function watchfulSession({ session, readsOwnWrites }: Route): Session | undefined {
  return readsOwnWrites && session?.hasWrites ? session : undefined;
}

/** Fetches what positions a read on this route needs. It throws if a writer cannot say. */
export async function settle(session: Session, { home }: Route, locate: Locate): Promise<void> {
  const { server } = home.first;
  await session.settle(server, home, locate);
  // Another entry, or another handler, may lead to the same cluster. Only asking it can tell.
  for (const other of session.unlocated) {
    if (other === server || !(other instanceof ServerHealth)) continue;
    if (other.isSameAs(server)) await session.settle(other);
    else if (other.system === undefined || server.system === undefined)
      await session.settle(other)?.catch(() => {});
  }
}

/** Whether a connection shows all that the session wrote. It must be asked before the read, not in it. */
export async function hasWritesOf(
  session: Session,
  route: Route,
  pool: Pool,
  connection: Connection,
): Promise<boolean> {
  const writer = route.home.first.server;
  if (pool.server === writer && pool.database === route.home.first.database) return true;
  const verdict = (): boolean => isFresh(session, readings.get(connection), writer.system);
  if (readings.has(connection) && verdict()) return true;
  readings.set(connection, await readWal(connection));
  return verdict();
}

function isFresh(
  session: Session,
  replica: WalReading | undefined,
  writerSystem: bigint | undefined,
): boolean {
  const needed = replica && session.positionIn(replica.system);
  // A server that was promoted has a log of its own, whose numbers mean nothing here.
  if (needed)
    return replica.standby && replica.timeline >= needed.timeline && replica.lsn >= needed.lsn;
  const isPhysical = replica?.standby && replica.system === writerSystem;
  return isPhysical || !session.isInDelay;
}
