import type { QueryResult } from 'pg';
import type { DatabaseConfig } from '../config/database-config';
import { ConnectsToError, ReadOnlyError } from '../errors';
import type { Connection } from '../postgres/connection';
import { prepare } from './two-phase/prepared-transactions';
import type { Request } from '../postgres/request';
import type { Borrower, Loan } from '../routing/borrower';
import type { Branch, Route } from '../routing/route';

/** A branch on a connection of its own. It begins with its first statement, in one round trip. */
export class ConnectionBranch implements Branch {
  readonly route: Route;
  onlyRead = true;
  readonly #borrower: Borrower;
  readonly #loan: Loan;
  readonly #writable: boolean;
  #begin: string | undefined;
  /** The savepoints that the server has, outermost first. */
  readonly #savepoints: string[] = [];
  #cause: unknown;

  constructor(borrower: Borrower, loan: Loan, route: Route, begin: string) {
    this.#borrower = borrower;
    this.#loan = loan;
    this.route = route;
    this.#begin = begin;
    this.#writable = !begin.includes('READ ONLY');
  }

  get config(): DatabaseConfig {
    return this.#loan.pool.config;
  }

  get connection(): Connection {
    return this.#loan.connection;
  }

  async run(request: Request, savepoints: readonly string[]): Promise<QueryResult> {
    const { connection } = this.#loan;
    // If BEGIN itself failed, what follows would commit by itself.
    if (!this.#begin && !connection.inTransaction && !connection.lost) throw this.#aborted();
    const missing = savepoints.slice(this.#savepoints.length);
    const prelude = missing.map((name) => `SAVEPOINT ${name}`);
    if (this.#begin) prelude.unshift(this.#begin);
    this.#begin = undefined;
    this.#savepoints.push(...missing);

    try {
      return await connection.run(request, prelude);
    } catch (error) {
      if (error instanceof ReadOnlyError && this.#writable) this.#loan.pool.demoted();
      if (!isInFailedTransaction(error)) this.#cause = error;
      throw error;
    }
  }

  /** Asks the server, which also knows of writes hidden in functions and views. */
  async inspect(): Promise<{ wrote: boolean; hasSnapshot: boolean }> {
    const { rows } = await this.#command(
      `SELECT txid_current_if_assigned() IS NOT NULL AS wrote,
              current_setting('transaction_isolation') NOT LIKE 'read %' AS "hasSnapshot"`,
    );
    return rows[0] as { wrote: boolean; hasSnapshot: boolean };
  }

  async release(savepoint: string): Promise<void> {
    const at = this.#savepoints.indexOf(savepoint);
    if (at < 0) return;
    await this.#command(`RELEASE ${savepoint}`);
    this.#savepoints.length = at;
  }

  /** If this fails, the server's transaction stays aborted, and can never commit. */
  async rollbackTo(savepoint: string): Promise<void> {
    const at = this.#savepoints.indexOf(savepoint);
    if (at < 0) return;
    this.#savepoints.length = at;
    await this.#command(`ROLLBACK TO ${savepoint}; RELEASE ${savepoint}`).catch(() => {});
  }

  async commit(): Promise<void> {
    // The server answers the COMMIT of an aborted transaction with success, and this tag.
    if ((await this.#command('COMMIT')).command !== 'COMMIT') throw this.#aborted();
  }

  async prepare(name: string): Promise<void> {
    if (!(await prepare(this.connection, this.config, name))) throw this.#aborted();
  }

  /** If this fails, the pool closes the connection, which rolls back as well. */
  async rollback(): Promise<void> {
    if (this.#loan.connection.inTransaction) await this.#command('ROLLBACK').catch(() => {});
  }

  end(): void {
    if (this.#loan.connection.dirty) this.#borrower.session = this.route;
    this.#borrower.give(this.#loan);
  }

  async #command(text: string): Promise<QueryResult> {
    const { connection } = this.#loan;
    if (!connection.inTransaction && !connection.lost) throw this.#aborted();
    try {
      return await connection.command(text);
    } catch (error) {
      throw isInFailedTransaction(error) ? this.#aborted() : error;
    }
  }

  #aborted(): ConnectsToError {
    return aborted(this.config, this.#cause);
  }
}

export function aborted({ name }: DatabaseConfig, cause: unknown): ConnectsToError {
  const reason = cause instanceof Error ? ` (${cause.message})` : '';
  return new ConnectsToError(
    'TRANSACTION_ABORTED',
    `The transaction on ${name} was aborted by an earlier error${reason}, so its work was not committed. Let that error end the transaction, or run the statement in a nested one.`,
    { cause },
  );
}

export function isInFailedTransaction(error: unknown): boolean {
  return (error as { code?: unknown } | undefined)?.code === '25P02';
}
