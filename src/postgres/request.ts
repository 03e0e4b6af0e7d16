import { Query, type QueryConfig, type QueryResult } from 'pg';
import type { DatabaseConfig } from '../config/database-config';
import { UnsupportedQueryError } from '../errors';
import type { Submittable } from './exchange';
import { describeStatement, type Statement } from '../sql/statement';
import type { TenantSchema } from './tenant-schema';

/** What pg takes beside a query's text and values. */
export type QueryOptions = QueryConfig & { readonly query_timeout?: number };

/** One piece of SQL on its way to a server: a query, or a cursor or stream that sends itself. */
export class Request {
  text: string;
  readonly values: unknown[] | undefined;
  readonly options: QueryOptions | undefined;
  readonly stream: Submittable | undefined;
  readonly statement: Readonly<Statement>;
  /** The database whose connection took it. From then on, pg tells a stream of its own errors. */
  sentTo: DatabaseConfig | undefined;
  /** Why it went there, for those who watch. */
  reason: string | undefined;
  /** Whose tables it means, on a pool that tenants share. */
  schema: TenantSchema | undefined;
  /** Cancels it, on its server too. */
  signal: AbortSignal | undefined;
  /** Awaited once it has its connection, for which it may have waited long. A rejection stops it. */
  lastCheck: (() => Promise<void> | undefined) | undefined;
  abandoned = false;
  /** Set by the connection while it runs a stream. */
  interrupt: (() => void) | undefined;

  constructor(text: unknown, values?: unknown[], options?: QueryOptions, stream?: Submittable) {
    if (typeof text !== 'string') {
      throw new UnsupportedQueryError('A query is routed by its SQL. Pass its text as a string.');
    }
    this.text = text;
    this.values = values;
    this.options = options;
    this.stream = stream;
    this.statement = describeStatement(text);
  }

  /**
   * Streams and texts of several statements may use the simple protocol, which must not follow an
   * unfinished extended one.
   */
  get takesPrelude(): boolean {
    return !this.stream && !this.statement.several;
  }

  /** For a cursor or stream that its reader has closed. One that is not yet sent never will be. */
  close(): void {
    this.abandoned = true;
  }

  /** Ends a stream that nobody will read, which would hold its connection for ever. */
  abandon(): void {
    if (this.abandoned || !this.stream || !('read' in this.stream || 'write' in this.stream))
      return;
    this.abandoned = true;
    this.interrupt?.();
  }
}

export function queryOf(
  { text, values, options }: Request,
  extended: boolean,
  callback: (error: Error | undefined, result: QueryResult) => void,
): Submittable {
  // pg clones a config slowly, and takes a plain text as it is.
  const query = new Query(options ? { ...options, text } : text, values, callback as never);
  if (extended) Object.assign(query, { queryMode: 'extended' });
  return query as unknown as Submittable;
}
