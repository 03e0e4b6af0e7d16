import limitTo from 'p-limit';
import type { DatabaseConfig } from '../../config/database-config';
import { placeOf } from '../../pool/budget';
import { findDestination, isAbsent, type Destination } from '../../postgres/destination';

const AT_ONCE = 8;

/**
 * A key for the entry's login. Entries with equal keys reach the same database, whatever pooler or
 * proxy is in between.
 */
export function loginOf(config: DatabaseConfig): string {
  return `${placeOf(config)}\0${config.address.user}\0${config.parameters.options}`;
}

/**
 * Tracks which entries lead to the same database, by the identity that each server reports. The
 * task's own sessions supply most identities, so only an entry that is still unknown costs a login.
 */
export class Identities {
  readonly #found = new Map<string, Destination | Error>();
  readonly #awaited = new Map<string, { answered: Promise<void>; resolve: () => void }>();
  readonly #limit: ReturnType<typeof limitTo>;

  constructor(atOnce = AT_ONCE) {
    this.#limit = limitTo(Math.min(atOnce, AT_ONCE));
  }

  note(config: DatabaseConfig, found: Destination | Error): void {
    if (found instanceof Error && this.of(config)) return;
    this.#found.set(loginOf(config), found);
    this.#awaited.get(loginOf(config))?.resolve();
  }

  /**
   * Queries the identity of each entry that is not yet known. One that does not respond is no error
   * here.
   */
  async ask(configs: readonly DatabaseConfig[]): Promise<void> {
    await Promise.all(configs.map((config) => this.#ask(config)));
  }

  of(config: DatabaseConfig): Destination | undefined {
    const found = this.#found.get(loginOf(config));
    return found instanceof Error ? undefined : found;
  }

  /** Why an entry's identity could not be queried. */
  failureOf(config: DatabaseConfig): Error | undefined {
    const found = this.#found.get(loginOf(config));
    return found instanceof Error ? found : undefined;
  }

  /**
   * Whether two entries are known to lead to the same database. Their addresses are compared only
   * if a server has not answered.
   */
  areOne(one: DatabaseConfig, other: DatabaseConfig): boolean {
    const [ours, theirs] = [this.of(one), this.of(other)];
    if (ours && theirs) return ours.database === theirs.database;
    if ((ours ?? theirs) && isAbsent(this.failureOf(ours ? other : one))) return false;
    return placeOf(one) === placeOf(other);
  }

  /**
   * A stricter `areOne`, for a task that deletes data in `doomed`. An unreachable entry also
   * matches if it has the same database name on any host, or is behind PgBouncer, which may use an
   * alias.
   */
  mayBeOne(doomed: DatabaseConfig, other: DatabaseConfig): boolean {
    if (this.areOne(doomed, other)) return true;
    const [ours, failure] = [this.of(doomed), this.failureOf(other)];
    if (!ours || !failure || isAbsent(failure)) return false;
    const names = [ours.databaseName, doomed.address.database];
    return other.pgbouncer || names.includes(other.address.database);
  }

  /**
   * Those of `others` that are in the database of `config`. It queries only where that is in doubt.
   */
  async sharing(
    config: DatabaseConfig,
    others: readonly DatabaseConfig[],
  ): Promise<DatabaseConfig[]> {
    const login = loginOf(config);
    // A task never connects to another environment's servers.
    const doubtful = others.filter((one) => one.env === config.env && loginOf(one) !== login);
    if (doubtful.length > 0) await this.ask([config, ...doubtful]);
    return others.filter((other) => this.areOne(config, other));
  }

  // Also resolves if one of the task's sessions reports the identity first. That session may hold
  // its pooler's only connection, so a second login could wait forever.
  async #ask(config: DatabaseConfig): Promise<void> {
    const login = loginOf(config);
    if (this.#found.has(login)) return;
    if (!this.#awaited.has(login)) {
      let resolve = (): void => {};
      const answered = new Promise<void>((done) => (resolve = done));
      this.#awaited.set(login, { answered, resolve });
      void this.#limit(async () => {
        if (!this.#found.has(login)) this.note(config, await findDestination(config));
      });
    }
    await this.#awaited.get(login)?.answered;
  }
}
