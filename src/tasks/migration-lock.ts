import type { Client } from 'pg';
import { withLock } from './advisory-lock';

/** Prisma's own, so that `prisma migrate deploy` and this exclude each other. */
const LOCK = 72_707_369;

/** One migrator at a time on a database. */
export function withMigrationLock<T>(client: Client, work: () => Promise<T>): Promise<T> {
  return withLock(client, [LOCK], 'Another migrator', work);
}
