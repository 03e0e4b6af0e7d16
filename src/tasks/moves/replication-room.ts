import type { Side } from './side';

/** What a server has free for live moves. */
export interface Room {
  /** As a source, by the setting that limits each. */
  readonly sending: Limit[];
  /** As a target. */
  readonly origins: Limit;
  readonly workers: Limit[];
  /** The slots, senders and origins of one move to it: one to apply changes, and more to copy tables. */
  readonly perMove: number;
}

export interface Limit {
  readonly setting: string;
  readonly free: number;
}

/** A move needs at least one table-sync worker and one apply worker. */
export const WORKERS_PER_MOVE = 2;

const setting = (name: string): string => `current_setting('${name}')::int`;
const limit = (name: string, used: string): string =>
  `json_build_object('setting', ${name}, 'free', current_setting(${name})::int - (${used}))`;

const WORKERS = 'SELECT count(pid) FROM pg_stat_subscription';
// PostgreSQL 18 gave origins a setting of their own. The launcher is a worker process too.
const ROOM = `
  SELECT json_build_object(
           'sending', json_build_array(
             ${limit("'max_replication_slots'", 'SELECT count(*) FROM pg_replication_slots')},
             ${limit("'max_wal_senders'", 'SELECT count(*) FROM pg_stat_replication')}),
           'origins', ${limit('origins', 'SELECT count(*) FROM pg_replication_origin')},
           'workers', json_build_array(
             ${limit("'max_logical_replication_workers'", WORKERS)},
             ${limit("'max_worker_processes'", `1 + (${WORKERS})`)}),
           'perMove', 1 + greatest(${setting('max_sync_workers_per_subscription')}, 1))::text AS room
    FROM coalesce((SELECT name FROM pg_settings WHERE name = 'max_active_replication_origins'),
                  'max_replication_slots') AS origins`;

export async function roomOn({ ask }: Side): Promise<Room> {
  return JSON.parse((await ask(ROOM))[0]?.room as string) as Room;
}
