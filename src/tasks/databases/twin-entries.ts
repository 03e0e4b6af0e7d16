import type { DatabaseConfig } from '../../config/database-config';
import { listNames, quoteName } from '../../errors';
import { append } from '../../group-by';
import { configuredHome } from '../admin/home-schema';
import { loginOf, type Identities } from '../admin/identities';

/**
 * Warnings for entries that lead to the same tables, as when an entry was copied and its `database`
 * not changed.
 */
export function describeTwins(
  configs: readonly DatabaseConfig[],
  identities: Identities,
): string[] {
  const bySite = new Map<string, DatabaseConfig[]>();
  for (const config of configs) {
    const found = identities.of(config);
    // A user may have a search path of its own.
    const login = found ? [found.database, found.user, config.parameters.options] : loginOf(config);
    const schema = [configuredHome(config), config.variables.search_path];
    const site = JSON.stringify([login, schema, config.migrationsTable]);
    append(bySite, site, config);
  }
  return [...bySite.values()].flatMap(([first, ...others]) =>
    first && others.length > 0
      ? `${listNames([first, ...others].map(({ name }) => name))} name one database, ${quoteName(identities.of(first)?.databaseName ?? first.address.database)}, on one server, and so share their tables. Give each its own database or schema_search_path, or set database_tasks: false on all but one.`
      : [],
  );
}
