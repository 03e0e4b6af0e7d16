import type { QueryResult } from 'pg';
import { channels } from '../pool/events';
import type { Pool } from '../pool/pool';
import type { ReplicaSet } from '../connections/replica-set';
import type { Locate, Session } from '../sessions/session';
import { DatabaseUnavailableError, ReadOnlyError } from '../errors';
import type { Connection, Listener } from '../postgres/connection';
import type { Request } from '../postgres/request';
import { readCommitted } from '../postgres/wal';
import { fieldsOf } from '../execution/events';
import { hasWritesOf, settle, watchfulSession } from '../sessions/replay';
import type { Route } from './route';
import { Search } from './search';

/** What a standby says when replay cancels a query. */
const RECOVERY_CONFLICTS = new Set<unknown>(['40001', '40P01']);

export interface Loan {
  readonly pool: Pool;
  readonly connection: Connection;
  /** The role's databases, of which the pool may only be the writer. */
  readonly takenFor: ReplicaSet;
}

/**
 * Borrows connections for one client or transaction. It keeps one only while the session matters:
 * borrowers that hold one database while they wait for another would lock each other out.
 */
export class Borrower {
  /** The route of the last statement that left something in a session. */
  session: Route | undefined;
  listener: Listener | undefined;
  #kept: Loan[] = [];
  readonly #inUse = new Set<Loan>();
  /** Those that surely have state, and not only perhaps, through a function. */
  readonly #withSettings = new Set<Connection>();
  #last: Pool | undefined;
  #closed = false;
  #destroyed = false;

  /** Asks a route's writer for its position, for a caller that has no borrower. */
  static async locateAlone(route: Route, mayBeUnflushed: boolean): ReturnType<Locate> {
    const borrower = new Borrower();
    borrower.close();
    return await borrower.#locate(route, mayBeUnflushed, true);
  }

  /** Whether one of its sessions has settings, locks or temporary tables. */
  get hasState(): boolean {
    return this.#kept.some(({ connection }) => connection.dirty);
  }

  get holding(): boolean {
    return this.#inUse.size + this.#kept.length > 0;
  }

  /** Runs a statement outside any transaction. */
  async run(route: Route, request: Request, holding: boolean): Promise<QueryResult> {
    if (route.standIn) return await route.standIn.run(route, request);
    const { write, marksSession, opaque } = request.statement;
    const search = new Search(route, route.databases);
    for (;;) {
      const taken = this.take(search, holding);
      const loan = taken instanceof Promise ? await taken : taken;
      const checking = request.lastCheck?.();
      if (checking) await this.#givingBackOnError(loan, checking);
      const { pool, connection } = loan;
      const hadState = connection.dirty;
      const began = performance.now();
      if (marksSession) this.session = route;
      if (marksSession && !opaque) this.#withSettings.add(connection);
      request.reason = search.reason;
      request.sentTo = undefined;
      try {
        const result = await (route.readOnly
          ? connection.runReadOnly(request)
          : connection.run(request));
        if (!request.stream) pool.server.took(performance.now() - began);
        return result;
      } catch (error) {
        if (error instanceof ReadOnlyError && !route.readOnly) pool.demoted();
        if (hadState || this.#destroyed || !mayGoAgain(route, request, pool, error)) throw error;
        connection.dirty &&= !connection.lost;
        search.failed(pool, error as Error, true);
      } finally {
        // After a write, the next statement may ask this session for lastval().
        this.give(loan, write !== undefined && pool.isCurrent(connection));
      }
    }
  }

  async #givingBackOnError(loan: Loan, work: Promise<void>): Promise<void> {
    try {
      await work;
    } catch (error) {
      this.give(loan);
      throw error;
    }
  }

  /** `holding` says that the caller's context has a connection that this borrower does not know. */
  take(search: Search, holding: boolean): Loan | Promise<Loan> {
    const { databases, route } = search;
    if (databases === route.home) return this.#takeAny(search, holding);
    const take = (): Loan | Promise<Loan> => {
      const session = watchfulSession(route);
      return session ? this.#takeFresh(session, search, holding) : this.#takeAny(search, holding);
    };
    return databases.watch(route.home)?.then(take) ?? take();
  }

  /** Takes a replica only if it has replayed the session's writes. */
  async #takeFresh(session: Session, search: Search, holding: boolean): Promise<Loan> {
    const { route, databases } = search;
    const replicas = databases.pools.filter((pool) => !route.home.pools.includes(pool));
    const pass = (pools: Pool[]): void => {
      const stateful = this.#kept.find(
        ({ pool, connection }) => pools.includes(pool) && this.#withSettings.has(connection),
      );
      if (stateful) throw leavesState(stateful.pool);
      search.behind(pools);
    };
    const locate: Locate = (mayBeUnflushed) => this.#locate(route, mayBeUnflushed, holding);
    await settle(session, route, locate).catch(() => pass(replicas));
    for (;;) {
      const loan = await this.#takeAny(search, holding);
      const { pool, connection } = loan;
      if (!replicas.includes(pool)) return loan;
      const fresh = await hasWritesOf(session, route, pool, connection).catch(
        (error: Error) => error,
      );
      if (fresh === true) return loan;
      this.give(loan);
      if (fresh === false) pass([pool]);
      else search.failed(pool, fresh, connection.lost !== undefined);
    }
  }

  async #locate(route: Route, mayBeUnflushed: boolean, holding: boolean): ReturnType<Locate> {
    const last = this.#last;
    const loan = await this.#takeAny(new Search(route, route.home), holding);
    try {
      const reading = await readCommitted(
        loan.connection,
        mayBeUnflushed || loan.pool.config.pgbouncer,
      );
      if (reading?.standby)
        throw new DatabaseUnavailableError(`${loan.pool.config.name} is no longer a writer.`);
      route.home.first.server.system = reading?.system;
      return reading;
    } finally {
      this.#last = last;
      this.give(loan);
    }
  }

  #takeAny(search: Search, holding: boolean): Loan | Promise<Loan> {
    // The connection that has its state is the one to use, even if it is not the best.
    const stateful = this.#kept.find(
      ({ pool, connection, takenFor }) => connection.dirty && search.allows(pool, takenFor),
    );
    const pool = stateful?.pool ?? search.next(this.#last);
    const own = this.#kept.length > 0 ? this.#takeKept(pool) : undefined;
    if (stateful) search.reason = 'sticky';
    if (own) return this.#use(own);
    if (!pool) return search.lastResort().then(() => this.#takeAny(search, holding));

    const began = channels.checkout.hasSubscribers ? performance.now() : undefined;
    const publish = (error?: Error): void => {
      if (began === undefined) return;
      const fields = fieldsOf(search.route, pool.config, search.reason);
      channels.checkout.publish({ ...fields, waitMs: performance.now() - began, error });
    };
    const got = (connection: Connection): Loan => {
      publish();
      this.#last = pool;
      return this.#use({ pool, connection, takenFor: search.databases });
    };
    const acquired = pool.acquire(holding || this.holding);
    if (!(acquired instanceof Promise)) return got(acquired);
    // Nothing has been sent, so any statement may try another copy.
    return acquired.then(got, (error: Error) => {
      publish(error);
      if (!(error instanceof DatabaseUnavailableError)) throw error;
      search.failed(pool, error, false);
      return this.#takeAny(search, holding);
    });
  }

  give(loan: Loan, keep = false): void {
    this.#inUse.delete(loan);
    if (!this.#closed && (keep || loan.connection.dirty)) this.#kept.push(loan);
    else loan.pool.release(loan.connection);
  }

  /** Cuts off whatever its connections are doing. */
  destroy(): void {
    this.#destroyed = true;
    for (const { connection } of [...this.#inUse, ...this.#kept]) {
      connection.listener = undefined;
      connection.destroy(new Error('its client was released with an error'));
    }
  }

  close(): void {
    this.#closed = true;
    for (const { pool, connection } of this.#kept.splice(0)) pool.release(connection);
  }

  // A dead connection that had state is handed out all the same. Its error tells the caller that
  // the setting or the lock is gone.
  #takeKept(wanted: Pool | undefined): Loan | undefined {
    const own = this.#kept.find(
      ({ pool, connection }) => pool === wanted && (connection.dirty || !connection.lost),
    );
    const others = this.#kept.filter((loan) => loan !== own);
    this.#kept = others.filter(({ connection }) => connection.dirty);
    for (const { pool, connection } of others) if (!connection.dirty) pool.release(connection);
    return own;
  }

  #use(loan: Loan): Loan {
    this.#inUse.add(loan);
    loan.connection.listener = this.listener;
    return loan;
  }
}

/** Whether a statement that failed outside a transaction is sure to do no harm if sent again. */
function mayGoAgain(route: Route, request: Request, pool: Pool, error: unknown): boolean {
  const isLost = error instanceof DatabaseUnavailableError;
  if (request.abandoned) return false;
  if (!request.sentTo) return isLost;
  // A stream has told its reader, and a caller's own deadline has passed.
  if (request.stream || request.options?.query_timeout) return false;
  if (!route.readOnly)
    return (
      error instanceof ReadOnlyError && pool.config.hasSeveralHosts && !request.statement.opaque
    );
  return (
    isLost ||
    (route.databases !== route.home && RECOVERY_CONFLICTS.has((error as { code?: unknown }).code))
  );
}

function leavesState({ config }: Pool): DatabaseUnavailableError {
  return new DatabaseUnavailableError(
    `This client has session state on ${config.name}, which may lack the session's writes, and the writer lacks that state. Make a new client, or read with allowStale: true.`,
  );
}
