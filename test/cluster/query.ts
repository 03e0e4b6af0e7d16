import { Client, type QueryResultRow } from 'pg';
import { until } from '../support/until';

export const SUPERUSER = 'postgres';

export interface Address {
  host: string;
  port: number;
  database?: string;
}

/** Runs SQL as the superuser, on a connection of its own that shares no code with the library. */
export async function query<Row extends QueryResultRow = Record<string, unknown>>(
  { host, port, database = 'postgres' }: Address,
  sql: string,
  values?: unknown[],
): Promise<Row[]> {
  // `ssl` and `options` are given so that pg does not take them from a test's PG* variables.
  const options = '-c client_min_messages=warning';
  const client = new Client({ host, port, database, user: SUPERUSER, ssl: false, options });
  // A lost connection also rejects the query, which is where the caller hears of it.
  client.on('error', () => {});
  await client.connect();
  try {
    // Several statements give several results.
    const results = [await client.query<Row>(sql, values)].flat();
    return results.at(-1)?.rows ?? [];
  } finally {
    await client.end();
  }
}

/** Waits until the replicas have replayed all that the primary has committed so far. */
export async function caughtUp(primary: Address, replicas: Address[]): Promise<void> {
  // The primary's current position can lie inside another session's unfinished record, which a
  // replica may not reach for many seconds. A record that we commit ourselves is sent at once.
  const [mark] = await query(primary, "SELECT pg_logical_emit_message(true, 'mark', '') AS lsn");
  for (const replica of replicas) {
    await until(async () => {
      const [row] = await query(replica, 'SELECT pg_last_wal_replay_lsn() >= $1 AS replayed', [
        mark?.lsn,
      ]);
      return row?.replayed;
    });
  }
}
