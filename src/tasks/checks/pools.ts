import type { DatabaseConfig } from '../../config/database-config';
import { limitFor, serverOf } from '../../pool/budget';
import type { Check } from './check';

/** A limit of -1 is none. */
const LIMITS = `
  SELECT current_setting('max_connections')::int
           - current_setting('superuser_reserved_connections')::int
           - coalesce(current_setting('reserved_connections', true)::int, 0) AS server,
         CASE WHEN rolsuper THEN -1 ELSE rolconnlimit END AS user,
         CASE WHEN rolsuper THEN -1 ELSE datconnlimit END AS database
    FROM pg_roles, pg_database WHERE rolname = session_user AND datname = current_database()`;

export const poolsCheck: Check = {
  name: 'pools',
  prepare({ all }) {
    const byServer = new Map<string, DatabaseConfig[]>();
    for (const config of all) {
      const pools = byServer.get(serverOf(config)) ?? [];
      pools.push(config);
      byServer.set(serverOf(config), pools);
    }
    return async (client, config) => {
      const pools = byServer.get(serverOf(config)) ?? [config];
      const budget = limitFor(pools);
      const { rows } = await client.query<Record<string, number>>(LIMITS);
      const sharing = (part: 'user' | 'database'): DatabaseConfig[] =>
        pools.filter(({ address }) => address[part] === config.address[part]);
      const [{ kind, limit, demand }] = Object.entries({
        server: pools,
        user: sharing('user'),
        database: sharing('database'),
      })
        .map(([of, among]) => ({
          kind: of,
          limit: rows[0]?.[of] ?? -1,
          demand: Math.min(
            budget,
            among.reduce((sum, one) => sum + one.maxConnections, 0),
          ),
        }))
        .filter((one) => one.limit >= 0)
        .sort((a, b) => a.limit / a.demand - b.limit / b.demand) as [Room];

      const facts = `One process may open ${demand} connections, and the ${kind} allows ${limit}`;
      return demand > limit
        ? { level: 'error', message: `${facts}. Lower max_connections or server_max_connections.` }
        : {
            level: 'ok',
            message: `${facts}: enough for ${Math.floor(limit / demand)} such at once.`,
          };
    };
  },
};

interface Room {
  readonly kind: string;
  readonly limit: number;
  readonly demand: number;
}
