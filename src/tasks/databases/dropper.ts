import type { DatabaseConfig } from '../../config/database-config';
import { ConfigurationError } from '../../errors';
import { placeOf } from '../../pool/budget';
import { checkKnownByName, isAbsent } from '../../postgres/destination';
import { withOwnSession } from '../admin/client';
import { dropDatabase, dropSchema } from './database-server';
import { checkEnvironments, lossOf } from './environment-guard';
import { loginOf } from '../admin/identities';
import type { Task } from '../task';

/** Returns whether there was anything to drop. */
export type Drop = (config: DatabaseConfig) => Promise<boolean>;

/**
 * Returns a function that drops an entry's database, once for all entries that share it. With
 * `rebuilds`, nothing is dropped through an entry that could not recreate and migrate it.
 */
export async function dropperFor(task: Task, { rebuilds }: { rebuilds: boolean }): Promise<Drop> {
  await checkEnvironments(task, 'database');
  const { identities } = task;
  const schemaOf = ({ name }: DatabaseConfig): string | undefined => task.runTime.get(name)?.schema;
  const whole = task.selected.filter((config) => schemaOf(config) === undefined);
  await identities.ask(whole.length > 0 ? task.all : task.selected);
  checkNoBystander(task, whole);
  await task.handler?.clearAllConnections();

  // Captured now, since a reset recreates some databases before it has dropped others.
  const failures = new Map(task.selected.map((one) => [one, identities.failureOf(one)]));
  const keyOf = (config: DatabaseConfig): string =>
    (!failures.get(config) && identities.of(config)?.database) || loginOf(config);
  const isPooled = (config: DatabaseConfig): boolean => identities.of(config)?.isPooled === true;
  // If two entries reach one database, the direct one is preferred.
  const ways = new Map(
    whole
      .toSorted((a, b) => Number(isPooled(a)) - Number(isPooled(b)))
      .reverse()
      .map((config) => [keyOf(config), config]),
  );
  const drops = new Map<DatabaseConfig, Promise<boolean>>();

  return async (config) => {
    const [failure, destination] = [failures.get(config), identities.of(config)];
    if (isAbsent(failure)) return false;
    const isBeside = (other: DatabaseConfig): boolean =>
      placeOf(other) === placeOf(config) && loginOf(other) !== loginOf(config);
    if (failure && whole.some(isBeside)) throw failure;
    const way = ways.get(keyOf(config));
    if (rebuilds && destination && (destination.isPooled || config.pgbouncer)) {
      if (way) checkKnownByName(config, destination);
      if (!way || !drops.has(way)) await withOwnSession(config, async () => {}, { vacates: true });
    }
    const loss = lossOf(task, way ?? config, 'database');
    if (!way) return await dropSchema(config, schemaOf(config) as string, loss);
    const dropped = drops.get(way) ?? dropDatabase(loss);
    drops.set(way, dropped);
    return await dropped;
  };
}

function checkNoBystander({ all, selected, identities }: Task, whole: DatabaseConfig[]): void {
  const chosen = new Set(selected);
  for (const other of all.filter((config) => !chosen.has(config))) {
    const doomed = whole.find((config) => identities.mayBeOne(config, other));
    if (!doomed) continue;
    const failure = loginOf(doomed) === loginOf(other) ? undefined : identities.failureOf(other);
    throw new ConfigurationError(
      failure && !isAbsent(failure)
        ? `${doomed.name} may share its database with ${other.name}, which is not selected and does not answer. Nothing was dropped. ${failure.message}`
        : `${doomed.name} shares its database with ${other.name}, which is not selected. Select both to drop it.`,
    );
  }
}
