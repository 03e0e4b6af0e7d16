import type { Client, DatabaseError, QueryResult } from 'pg';
import type { DatabaseConfig } from '../config/database-config';
import {
  ConnectsToError,
  DatabaseUnavailableError,
  ReadOnlyError,
  TenantMovedError,
} from '../errors';
import { cancelOnAbort } from './cancel';
import { Exchange, type Submittable } from './exchange';
import { openClient } from './connect/open-client';
import { forgetNames } from './parsed-names';
import { PreparedStatements } from './prepared-statements';
import { queryOf, Request } from './request';
import { SharedSession } from './shared-session';

/** Hears what the server sends unasked, and of a connection that is lost. */
export type Listener = (event: 'notice' | 'notification' | 'error', payload: unknown) => void;

interface Job {
  readonly request: Request;
  readonly exchange: Exchange;
  /** Whether it may commit a write, so that a lost answer leaves the outcome unknown. */
  readonly mayCommit: boolean;
  readonly resolve: (result: QueryResult) => void;
  readonly reject: (error: Error) => void;
  result?: QueryResult;
  error?: Error;
  deadline?: NodeJS.Timeout;
  stopCancelling?: () => void;
}

const NO_PRELUDE: readonly string[] = [];
// Lasts for one transaction, so it cannot leak, and no earlier SET can have undone it.
const READ_ONLY = ['SET transaction_read_only = on'];
const GOODBYE_MS = 1000;

/** One session on a server. It runs one request at a time. */
export class Connection {
  readonly openedAt = performance.now();
  /** Whether the session may hold something that the next borrower must not inherit. */
  dirty = false;
  /** Why the connection can no longer be used. */
  lost: Error | undefined;
  listener: Listener | undefined;
  /** Requests started so far, which shows whether a borrower still uses it. */
  uses = 0;
  /** When the server last finished a request. */
  answeredAt = performance.now();
  /** Resolves when the socket has closed, and so the server has the slot back. */
  readonly closed: Promise<void>;
  readonly #client: Client;
  readonly #config: DatabaseConfig;
  readonly #shared: SharedSession | undefined;
  readonly #prepared: PreparedStatements | undefined;
  #job: Job | undefined;

  static async open(config: DatabaseConfig): Promise<Connection> {
    return new Connection(await openClient(config), config);
  }

  private constructor(client: Client, config: DatabaseConfig) {
    this.#client = client;
    this.#config = config;
    if (config.pgbouncer) {
      this.#shared = new SharedSession(config, {
        isLost: () => this.lost !== undefined,
        inTransaction: () => this.inTransaction,
        send: (request, prelude, autocommits) => this.#send(request, prelude, autocommits),
      });
    } else if (config.preparedStatements && config.statementLimit > 0) {
      this.#prepared = new PreparedStatements(client.connection, config.statementLimit);
    }
    this.closed = new Promise((resolve) => client.once('end', resolve));
    // pg reports an error before the transaction status, so a request ends only here.
    client.connection.on('readyForQuery', () => {
      if (!this.lost) this.answeredAt = performance.now();
      this.#finish();
    });
    client.on('error', (error) => this.destroy(error));
    client.on('notice', (notice) => this.listener?.('notice', notice));
    client.on('notification', (message) => this.listener?.('notification', message));
  }

  get inTransaction(): boolean {
    return this.#client.getTransactionStatus() !== 'I';
  }

  /** Whether a query or a stream is under way. */
  get busy(): boolean {
    return this.#job !== undefined;
  }

  /** Whether the server is working on a query, as opposed to waiting for a stream's reader. */
  get working(): boolean {
    return this.#job !== undefined && !this.#job.request.stream;
  }

  /** Runs a request after the statements of `prelude`, in one round trip where it can. */
  run(request: Request, prelude = NO_PRELUDE): Promise<QueryResult> {
    const { schema } = request;
    if (schema && (prelude.length > 0 || this.inTransaction))
      prelude = [...prelude, schema.inTransaction];
    if (this.#shared) return this.#shared.run(request, prelude);
    if (schema && prelude.length === 0) {
      return request.takesPrelude
        ? this.#sendAlone(request, [schema.beforeStatement], true)
        : this.#runWrapped(request, 'BEGIN');
    }
    if (prelude.length === 0 && !this.inTransaction) return this.#sendAlone(request, prelude, true);
    if (prelude.length === 0 || request.takesPrelude) return this.#send(request, prelude);
    return this.command(prelude.join('; ')).then(() => this.#send(request, NO_PRELUDE));
  }

  /** Runs a request outside any transaction, with the server refusing writes. */
  runReadOnly(request: Request): Promise<QueryResult> {
    if (this.#shared) return this.#shared.runReadOnly(request, READ_ONLY);
    if (!request.takesPrelude) return this.#runWrapped(request, 'BEGIN READ ONLY');
    const { schema } = request;
    return this.#sendAlone(
      request,
      schema ? [...READ_ONLY, schema.beforeStatement] : READ_ONLY,
      false,
    );
  }

  /** Runs SQL of the library's own, which leaves nothing in the session. */
  command(text: string): Promise<QueryResult> {
    if (this.#shared) return this.#shared.command(text);
    const { dirty } = this;
    const result = this.#send(new Request(text), NO_PRELUDE);
    this.dirty = dirty;
    return result;
  }

  /** Puts the session back as it was opened. Start-up options survive this. */
  async reset(): Promise<void> {
    await this.command('DISCARD ALL');
    forgetNames(this.#client.connection);
    this.dirty = false;
  }

  keepProcessAlive(keep: boolean): void {
    const socket = this.#client.connection.stream as unknown as Record<'ref' | 'unref', () => void>;
    if (keep) socket.ref();
    else socket.unref();
  }

  /** Says goodbye to the server, and does not wait long for one that is frozen. */
  close(): Promise<void> {
    if (this.lost) return this.closed;
    this.lost = new Error('the connection was closed');
    this.keepProcessAlive(true);
    const deadline = setTimeout(() => this.#client.connection.stream.destroy(), GOODBYE_MS);
    this.#client.end(() => clearTimeout(deadline));
    return this.closed;
  }

  destroy(cause: Error): void {
    if (this.lost) return;
    this.lost = cause;
    this.#client.connection.stream.destroy();
    if (!this.#job) this.listener?.('error', this.#unavailable(false));
    // pg first tells the running query, on a later tick.
    else void this.closed.then(() => this.#finish());
  }

  // After an error, COMMIT rolls back.
  #runWrapped(request: Request, begin: string): Promise<QueryResult> {
    return this.run(request, [begin]).finally(async () => {
      if (!this.lost) await this.command('COMMIT');
    });
  }

  /** Outside a transaction. A borrower's own settings may give a text another meaning, and so no name. */
  #sendAlone(
    request: Request,
    prelude: readonly string[],
    autocommits: boolean,
  ): Promise<QueryResult> {
    if (!this.#prepared || this.dirty || this.lost)
      return this.#send(request, prelude, autocommits);
    return this.#prepared.run(request, (name) => this.#send(request, prelude, autocommits, name));
  }

  #send(
    request: Request,
    prelude: readonly string[],
    autocommits = prelude.length === 0 && !this.inTransaction,
    name?: string,
  ): Promise<QueryResult> {
    return new Promise((resolve, reject) => {
      if (this.lost) throw this.#unavailable(false);
      if (request.abandoned) throw abandonedStream();
      const { statement, stream, options, signal } = request;
      if (signal?.aborted) {
        // The caller counts on its BEGIN and savepoints, so it must not go on without them.
        if (prelude.length > 0 && prelude !== READ_ONLY) void this.close();
        throw signal.reason;
      }
      const query =
        stream ??
        queryOf(request, prelude.length > 0, (error, result) => {
          if (error) job.error ??= error;
          else job.result = result;
        });
      // PgBouncer would look the name up among another client's statements.
      if (name || (this.#shared && query.name)) Object.assign(query, { name });
      const job: Job = {
        request,
        exchange: new Exchange(query, prelude, (error) => this.#explain(job, error)),
        mayCommit: autocommits
          ? statement.write !== undefined || statement.opaque
          : statement.control?.action === 'commit',
        resolve,
        reject,
      };

      this.#job = job;
      this.uses++;
      this.dirty ||= statement.marksSession && !this.#shared;
      request.sentTo = this.#config;
      if (stream) request.interrupt = () => this.destroy(abandonedStream());
      if (options?.query_timeout) {
        const expire = (): void => this.destroy(new Error('query_timeout passed'));
        job.deadline = setTimeout(expire, options.query_timeout);
      }
      if (signal) {
        const giveUp = (): void => this.destroy(new Error('its server ignored a cancel'));
        job.stopCancelling = cancelOnAbort(this.#client, signal, giveUp);
      }
      this.#client.query(job.exchange);
    });
  }

  #explain(job: Job, error: Error): Error {
    const { code, severity, where } = error as Partial<DatabaseError>;
    if (job.exchange.refused) {
      job.error ??= error;
      this.destroy(error);
    } else if (this.lost || severity === 'FATAL' || severity === 'PANIC') {
      this.destroy(error);
      job.error ??= this.#unavailable(job.mayCommit);
    } else if (code === '25006') {
      job.error ??= new ReadOnlyError(
        `${this.#config.name} refused a write: ${error.message}. Run it under the role writing, outside any block or transaction that prevents writes.`,
        { cause: error },
      );
    } else if (code === '40001' && where?.includes('connects_to.fence()')) {
      job.error ??= new TenantMovedError(
        `${this.#config.name} refused a write, since its tenant is moving or has moved. Nothing was written. Retry the statement or its whole transaction, in a block that chooses the key.`,
        { cause: error },
      );
    }
    return (job.error ??= error);
  }

  #finish(): void {
    const job = this.#job;
    if (!job) return;
    this.#job = undefined;
    job.request.interrupt = undefined;
    clearTimeout(job.deadline);
    // A server that speaks another language does not call its last error FATAL.
    if (this.lost && !job.exchange.refused && !(job.error instanceof DatabaseUnavailableError)) {
      job.error = this.#unavailable(job.mayCommit, job.error);
    }
    job.stopCancelling?.();
    const { signal } = job.request;
    if (signal?.aborted) {
      // A cancel names only the session, and one still on its way would hit the next statement.
      void this.close();
      const isUnknown = job.error instanceof DatabaseUnavailableError && job.error.outcomeUnknown;
      if (job.error && !isUnknown) job.error = signal.reason as Error;
    }
    if (!job.error) return job.resolve(job.result as QueryResult);
    if (job.request.stream) this.#detach(job.request.stream);
    job.reject(job.error);
  }

  // To close, a cursor that failed waits for a ReadyForQuery that has passed, or will never come.
  #detach(stream: Submittable): void {
    const cursor = ((stream as { cursor?: object }).cursor ?? stream) as { connection?: unknown };
    if (cursor.connection) cursor.connection = null;
    if (this.lost) this.#client.connection.emit('readyForQuery');
  }

  #unavailable(outcomeUnknown: boolean, cause = this.lost): DatabaseUnavailableError {
    const outcome = outcomeUnknown
      ? 'The write may have taken effect: check before you repeat it.'
      : 'Nothing was committed, so the work can be tried again.';
    return new DatabaseUnavailableError(
      `The connection to ${this.#config.name} was lost: ${cause?.message}. ${outcome}`,
      { outcomeUnknown, cause },
    );
  }
}

/** The error for a connection that could not be opened. */
export function unreachable({ name }: DatabaseConfig, cause: Error & { code?: string }): Error {
  if (cause instanceof ConnectsToError) return cause;
  return new DatabaseUnavailableError(
    `Could not connect to ${name}: ${cause.message || cause.code}. Check that the server is up, and the database's settings.`,
    { cause },
  );
}

function abandonedStream(): ConnectsToError {
  return new ConnectsToError('RELEASED', 'a stream was still open when its borrower ended');
}
