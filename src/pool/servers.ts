import pLimit, { type Limit } from 'p-limit';
import type { DatabaseConfig } from '../config/database-config';
import { Endpoint } from '../postgres/endpoint';
import { loginOf } from '../postgres/login';
import { serverOf } from './budget';
import { ServerHealth, type WatchedLink } from './health';

/** One way to log in, and the server that it has been found to lead to. */
export interface Link extends WatchedLink {
  server: ServerHealth;
}

/**
 * Probes are outside the budget, so those of entries that may all be one server log in one at a
 * time.
 */
const LOGINS_AT_ONCE = 1;

/**
 * The servers of one handler. Each login has a health of its own until its server says who it is.
 * Those that then turn out to be one server, at one address, share a health and so one probe.
 */
export class Servers {
  readonly #links = new Map<string, Link>();
  readonly #byIdentity = new Map<string, ServerHealth>();
  readonly #identities = new Map<ServerHealth, string>();
  readonly #turns = new Map<string, Limit>();

  get all(): ServerHealth[] {
    return [...new Set([...this.#links.values()].map(({ server }) => server))];
  }

  linkOf(config: DatabaseConfig): Link {
    const known = this.#links.get(loginOf(config));
    if (known) return known;
    const link: Link = {
      endpoint: new Endpoint((asker) => this.#settle(link, asker)),
      pools: new Set(),
      server: this.#create(config),
    };
    link.server.links.add(link);
    this.#links.set(loginOf(config), link);
    return link;
  }

  /** For a login that no pool uses any more. */
  async forget(config: DatabaseConfig): Promise<void> {
    const link = this.#links.get(loginOf(config));
    if (!link || link.pools.size > 0) return;
    this.#links.delete(loginOf(config));
    await this.#leave(link);
  }

  #create(config: DatabaseConfig): ServerHealth {
    const turns = this.#turns.get(serverOf(config)) ?? pLimit(LOGINS_AT_ONCE);
    this.#turns.set(serverOf(config), turns);
    return new ServerHealth(config, { endpointOf: (one) => this.#endpointOf(one), turns });
  }

  #endpointOf(config: DatabaseConfig): Endpoint {
    return this.#links.get(loginOf(config))?.endpoint ?? new Endpoint();
  }

  #settle(link: Link, config: DatabaseConfig): void {
    if (!link.server.links.has(link)) return;
    const { identity, pooling } = link.endpoint;
    // A pooler may lead a replica's name to the writer for a while, and back, with no new login.
    const side = pooling === 'direct' ? '' : config.replica;
    const key = `${serverOf(config)} ${identity?.server} ${side}`;
    let server = this.#byIdentity.get(key);
    if (server === link.server) return;
    if (!server) {
      // A server that has restarted keeps its health, if no other login may still lead to the old one.
      server = link.server.links.size === 1 ? link.server : this.#create(config);
      this.#byIdentity.delete(this.#identities.get(server) ?? '');
      this.#byIdentity.set(key, server);
      this.#identities.set(server, key);
      if (server === link.server) return;
      server.succeed(link.server);
    }
    void this.#leave(link);
    link.server = server;
    server.links.add(link);
  }

  async #leave(link: Link): Promise<void> {
    const { server } = link;
    server.links.delete(link);
    if (server.links.size > 0) return;
    this.#byIdentity.delete(this.#identities.get(server) ?? '');
    this.#identities.delete(server);
    await server.close();
  }
}
