import { setTimeout as delay } from 'node:timers/promises';
import type { DatabaseConfig } from '../config/database-config';
import { withConnection } from '../postgres/admin';

const WAIT_MS = 5000;
const POLL_MS = 20;

/** Waits a while for the replicas among `databases` to have all that the writer has. Says whether they do. */
export async function replayed(
  writer: DatabaseConfig,
  databases: readonly DatabaseConfig[],
): Promise<boolean> {
  const replicas = databases.filter(({ replica }) => replica);
  if (replicas.length === 0) return true;
  const [now] = await withConnection(writer, (ask) =>
    ask('SELECT pg_current_wal_flush_lsn() AS lsn'),
  );
  const deadline = performance.now() + WAIT_MS;
  // Its own database may be one that it has yet to create.
  const wait = (replica: DatabaseConfig): Promise<boolean> =>
    withConnection(replica.with({ database: 'postgres' }), async (ask) => {
      for (; performance.now() < deadline; await delay(POLL_MS)) {
        const [row] = await ask(
          'SELECT pg_is_in_recovery() AS standby, pg_last_wal_replay_lsn() >= $1 AS has',
          [now?.lsn],
        );
        if (!row?.standby || row.has) return row?.standby === true;
      }
      return false;
    }).catch(() => false);
  const all = Promise.all(replicas.map(wait)).then((answers) => answers.every(Boolean));
  return await Promise.race([all, delay(WAIT_MS, false, { ref: false })]);
}
