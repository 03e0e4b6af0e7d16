import type { DatabaseConfig } from '../config/database-config';

/** Equal for entries that log in alike. A pooler may choose the server by any of these. */
export function loginOf(config: DatabaseConfig): string {
  const { address, parameters } = config;
  const { host, port, user, database } = address;
  return JSON.stringify([host, port, user, database, parameters.options]);
}
