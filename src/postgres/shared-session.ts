import type { QueryResult } from 'pg';
import type { DatabaseConfig } from '../config/database-config';
import { needsSessionError, pgBouncerSql, type PgBouncerSql } from './pgbouncer';
import { Request } from './request';

/** What a shared session needs of its connection. */
export interface Line {
  readonly isLost: () => boolean;
  readonly inTransaction: () => boolean;
  /** `autocommits` says that the request commits by itself, whatever goes ahead of it. */
  readonly send: (
    request: Request,
    prelude: readonly string[],
    autocommits: boolean,
  ) => Promise<QueryResult>;
}

/**
 * Runs requests behind PgBouncer, where the server's session is ours only until a transaction
 * ends. Each transaction gets the settings anew, and leaves nothing for the next client.
 */
export class SharedSession {
  readonly #config: DatabaseConfig;
  readonly #line: Line;
  readonly #sql: PgBouncerSql;
  /** Whether the open transaction ran code that may have changed the session. */
  #isMarked = false;

  constructor(config: DatabaseConfig, line: Line) {
    this.#config = config;
    this.#line = line;
    this.#sql = pgBouncerSql(config);
  }

  /** Outside a transaction, a `prelude` starts with `BEGIN`. */
  async run(request: Request, prelude: readonly string[]): Promise<QueryResult> {
    if (this.#line.inTransaction()) return await this.#runInTransaction(request, prelude);
    const [begin, ...savepoints] = prelude;
    if (begin) {
      return await this.#runInTransaction(request, [begin, ...this.#sql.afterBegin, ...savepoints]);
    }
    const beforeStatement = this.#settingsFor(request);
    const fitsOneTrip = request.takesPrelude || beforeStatement.length === 0;
    if (fitsOneTrip && !request.statement.marksSession) {
      return await this.#line.send(request, beforeStatement, true);
    }
    return await this.#runWrapped(request, 'BEGIN', 'COMMIT');
  }

  runReadOnly(request: Request, guard: readonly string[]): Promise<QueryResult> {
    if (request.takesPrelude && !request.statement.marksSession) {
      return this.#line.send(request, [...guard, ...this.#settingsFor(request)], false);
    }
    return this.#runWrapped(request, 'BEGIN READ ONLY', 'ROLLBACK');
  }

  async command(text: string): Promise<QueryResult> {
    const request = new Request(text);
    const action = request.statement.control?.action;
    if (!this.#isMarked || (action !== 'commit' && action !== 'rollback')) {
      return await this.#line.send(request, [], !this.#line.inTransaction());
    }
    this.#isMarked = false;
    // PgBouncer takes the session back only at the end of a message, so both go in one.
    request.text = `${text}; ${this.#sql.cleanUp}`;
    const [result] = (await this.#line.send(request, [], false)) as unknown as QueryResult[];
    return result as QueryResult;
  }

  #settingsFor({ schema }: Request): readonly string[] {
    const { beforeStatement } = this.#sql;
    return schema ? [...beforeStatement, schema.beforeStatement] : beforeStatement;
  }

  async #runInTransaction(request: Request, prelude: readonly string[]): Promise<QueryResult> {
    const { needsSession, marksSession } = request.statement;
    // The caller counts on its BEGIN and savepoints, even when the request is refused.
    const goesAlone = prelude.length > 0 && (needsSession !== undefined || !request.takesPrelude);
    if (goesAlone) await this.command(prelude.join('; '));
    if (needsSession) throw needsSessionError(this.#config, needsSession);
    this.#isMarked ||= marksSession;
    return await this.#line.send(request, goesAlone ? [] : prelude, false);
  }

  /** A transaction of its own keeps the server's session until it has been cleaned. */
  async #runWrapped(request: Request, begin: string, end: string): Promise<QueryResult> {
    const { needsSession } = request.statement;
    if (needsSession) throw needsSessionError(this.#config, needsSession);
    let result: QueryResult;
    try {
      result = await this.run(
        request,
        request.schema ? [begin, request.schema.inTransaction] : [begin],
      );
    } catch (error) {
      // If this fails, the pool closes the connection, and PgBouncer the server's.
      if (!this.#line.isLost()) await this.command('ROLLBACK').catch(() => {});
      throw error;
    }
    await this.command(end);
    return result;
  }
}
