import type { DatabaseConfig } from '../../../config/database-config';
import { limitFor, serverOf } from '../../../pool/budget';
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
  async prepare({ task: { identities }, all, selected }) {
    const addresses = new Set(selected.map(serverOf));
    // Clients of a declared PgBouncer do not count against the server's `max_connections`.
    const counted = all.filter(({ pgbouncer }) => !pgbouncer);
    await identities.ask(counted.filter((config) => addresses.has(serverOf(config))));
    const budgets = new Map<string, number>();
    for (const address of new Set(all.map(serverOf)))
      budgets.set(address, limitFor(all.filter((config) => serverOf(config) === address)));
    const demandOf = (pools: readonly DatabaseConfig[]): number =>
      [...budgets].reduce((sum, [address, budget]) => {
        const there = pools.filter((config) => serverOf(config) === address);
        return (
          sum +
          Math.min(
            budget,
            there.reduce((most, one) => most + one.maxConnections, 0),
          )
        );
      }, 0);

    return async (client, config, { destination }) => {
      if (config.pgbouncer) return undefined;
      const pools = counted.filter((other) => {
        const server = identities.of(other)?.server;
        return server ? server === destination.server : serverOf(other) === serverOf(config);
      });
      const { rows } = await client.query<Record<string, number>>(LIMITS);
      const sharing = (part: 'user' | 'database'): DatabaseConfig[] =>
        pools.filter((other) => {
          const found = identities.of(other);
          return found
            ? found[part] === destination[part]
            : other.address[part] === config.address[part];
        });
      const [{ kind, limit, demand }] = Object.entries({
        server: pools,
        user: sharing('user'),
        database: sharing('database'),
      })
        .map(([of, among]) => ({
          kind: of,
          limit: rows[0]?.[of] ?? -1,
          demand: demandOf(among),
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
