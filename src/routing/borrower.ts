import type { QueryResult } from 'pg';
import type { Pool } from '../connections/pool';
import type { ReplicaSet } from '../connections/replica-set';
import type { Connection, Listener } from '../postgres/connection';
import type { Request } from '../postgres/request';
import type { Route } from './route';

export interface Loan {
  readonly pool: Pool;
  readonly connection: Connection;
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
  #last: Pool | undefined;
  #closed = false;

  get holding(): boolean {
    return this.#inUse.size + this.#kept.length > 0;
  }

  /** Runs a statement outside any transaction. */
  async run(route: Route, request: Request, holding: boolean): Promise<QueryResult> {
    if (route.standIn) return await route.standIn.run(route, request);
    const taken = this.take(route.databases, holding);
    const loan = taken instanceof Promise ? await taken : taken;
    const { connection } = loan;
    const { write, marksSession } = request.statement;
    if (marksSession) this.session = route;
    try {
      return await (route.readOnly ? connection.runReadOnly(request) : connection.run(request));
    } finally {
      // After a write, the next statement may ask this session for lastval().
      this.give(loan, write !== undefined);
    }
  }

  /** `holding` says that the caller's context has a connection that this borrower does not know. */
  take(databases: ReplicaSet, holding: boolean): Loan | Promise<Loan> {
    const own = this.#kept.length > 0 ? this.#takeKept(databases) : undefined;
    if (own) return this.#use(own);
    const pool = (this.#last = databases.pick(this.#last));
    const acquired = pool.acquire(holding || this.holding);
    if (acquired instanceof Promise)
      return acquired.then((connection) => this.#use({ pool, connection }));
    return this.#use({ pool, connection: acquired });
  }

  give(loan: Loan, keep = false): void {
    this.#inUse.delete(loan);
    if (!this.#closed && (keep || loan.connection.dirty)) this.#kept.push(loan);
    else loan.pool.release(loan.connection);
  }

  /** Cuts off whatever its connections are doing. */
  destroy(): void {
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
  #takeKept({ pools }: ReplicaSet): Loan | undefined {
    const own = this.#kept.find(
      ({ pool, connection }) => pools.includes(pool) && (connection.dirty || !connection.lost),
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
