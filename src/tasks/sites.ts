import type { DatabaseConfig } from '../config/database-config';
import { DatabaseUnavailableError } from '../errors';
import { withConnection, type Ask } from '../postgres/admin';
import { findSite, siteOf } from '../transactions/two-phase/prepared-transactions';

/** Leads from the sites that two-phase commits recorded to the databases of one configuration. */
export class Sites {
  readonly #byEntry: ReadonlyMap<string, DatabaseConfig>;
  /** So that a server that is down costs one timeout, and not one for each transaction. */
  readonly #down = new Map<DatabaseConfig, Error>();

  constructor(writers: readonly DatabaseConfig[]) {
    this.#byEntry = new Map(writers.map((config) => [siteOf(config), config]));
  }

  /** Gives nothing if no entry leads to that very database. */
  async visit<T>(
    site: string,
    work: (ask: Ask, config: DatabaseConfig) => Promise<T>,
  ): Promise<T | undefined> {
    const config = this.#byEntry.get(site.slice(0, site.indexOf('.') + 1));
    if (!config) return undefined;
    const known = this.#down.get(config);
    if (known) throw known;
    try {
      return await withConnection(config, async (ask) =>
        (await findSite(ask, config)) === site ? await work(ask, config) : undefined,
      );
    } catch (error) {
      if (error instanceof DatabaseUnavailableError) this.#down.set(config, error);
      throw error;
    }
  }
}
