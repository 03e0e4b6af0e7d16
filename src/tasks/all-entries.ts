import type { DatabaseConfig } from '../config/database-config';
import type { Task } from './task';

/** The PostgreSQL entries of every environment, since environments may share a database. */
export function allEntries(
  { configurations, topology }: Task,
  { includeHidden }: { includeHidden: boolean },
): DatabaseConfig[] {
  return [...new Set([configurations.env, ...configurations.environments])]
    .flatMap((env) => {
      try {
        return configurations.configsFor({ env, includeHidden });
      } catch {
        // Another environment may need variables that are not set here.
        return [];
      }
    })
    .filter(({ isPostgres, replica }) => isPostgres && !replica)
    .map((one) => (one.env === configurations.env ? topology.redirected(one) : one));
}
