import type { QueryConfig } from 'pg';
import { UnsupportedQueryError } from '../errors';
import type { Submittable } from './exchange';
import { describeStatement, type Statement } from './statement';

/** One piece of SQL on its way to a server: a query, or a cursor or stream that sends itself. */
export class Request {
  readonly statement: Readonly<Statement>;
  readonly config: QueryConfig;
  readonly stream: Submittable | undefined;
  /** Whether a connection took it. From then on, pg tells a stream of its own errors. */
  sent = false;
  abandoned = false;
  /** Set by the connection while it runs a stream. */
  interrupt: (() => void) | undefined;

  constructor(config: QueryConfig, stream?: Submittable) {
    if (typeof config.text !== 'string') {
      throw new UnsupportedQueryError('A query is routed by its SQL. Pass its text as a string.');
    }
    this.statement = describeStatement(config.text);
    this.config = config;
    this.stream = stream;
  }

  /** Ends a stream that nobody will read, which would hold its connection for ever. */
  abandon(): void {
    if (!this.stream) return;
    this.abandoned = true;
    this.interrupt?.();
  }
}
