import type { DatabaseConfig } from '../config/database-config';
import { ConfigurationError, DatabaseUnavailableError } from '../errors';
import { withConnection } from '../postgres/admin';
import type { Ask } from '../postgres/request';
import { compareSite, findSite, siteOf } from '../transactions/two-phase/site';

/** Finds the configured entry for a database that a two-phase commit recorded. */
export class Sites {
  readonly #byEntry: ReadonlyMap<string, DatabaseConfig>;
  /** So that a server that is down costs one timeout, and not one for each transaction. */
  readonly #down = new Map<DatabaseConfig, Error>();

  constructor(writers: readonly DatabaseConfig[]) {
    this.#byEntry = new Map(writers.map((config) => [siteOf(config), config]));
  }

  /**
   * Returns undefined if no entry leads to that exact database. If that cannot be determined, it
   * throws, unless `isProof` says that only that database could have given the answer.
   */
  async visit<T>(
    site: string,
    work: (ask: Ask, config: DatabaseConfig) => Promise<T>,
    isProof?: (answer: T) => boolean,
  ): Promise<T | undefined> {
    const config = this.#byEntry.get(site.slice(0, site.indexOf('.') + 1));
    if (!config) return undefined;
    const known = this.#down.get(config);
    if (known) throw known;
    try {
      return await withConnection(config, async (ask) => {
        const match = compareSite(site, await findSite(ask, config));
        if (match === 'other') return undefined;
        const answer = await work(ask, config);
        if (match === 'same' || isProof?.(answer)) return answer;
        throw new ConfigurationError(
          `Nothing proves that ${config.name} is the database that decided, since pg_control_system() is or was refused there. Run this with the app's own host, port and rights, or finish the transaction by hand.`,
        );
      });
    } catch (error) {
      if (error instanceof DatabaseUnavailableError) this.#down.set(config, error);
      throw error;
    }
  }
}
