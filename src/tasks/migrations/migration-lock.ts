import type { Client } from 'pg';
import { ConnectsToError, quoteName } from '../../errors';
import { hasTable } from '../../postgres/own-tables';
import { withLock } from '../admin/advisory-lock';
import { askOn } from '../admin/client';

/**
 * The advisory lock of Prisma Migrate, so that `prisma migrate deploy` and this exclude each other.
 * Moves take it in shared mode.
 */
export const MIGRATION_LOCK = 72_707_369;

/** One migrator at a time on a database. */
export function withMigrationLock<T>(client: Client, work: () => Promise<T>): Promise<T> {
  return withLock(client, [MIGRATION_LOCK], 'Another migrator, or a move,', work);
}

/**
 * Throws if a move to or from this database was interrupted. Such a move holds no lock, and still
 * replicates the tables with their old schema. Call it under the migration lock.
 */
export async function checkNoMove(client: Client): Promise<void> {
  const ask = askOn(client);
  if (!(await hasTable(ask, 'fences'))) return;
  const [fence] = await ask("SELECT key FROM connects_to.fences WHERE state <> 'gone'");
  if (!fence) return;
  throw new ConnectsToError(
    'MOVE_UNFINISHED',
    `A move of ${quoteName(fence.key as string)} to or from this database was cut off. Run its tenants:move again, with or without --abort, and then migrate.`,
  );
}
