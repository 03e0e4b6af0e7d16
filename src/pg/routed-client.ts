import { EventEmitter } from 'node:events';
import { escapeIdentifier, escapeLiteral, type QueryConfig, type QueryResult } from 'pg';
import type { Submittable } from '../postgres/exchange';
import { Request } from '../postgres/request';
import type { Lease } from '../routing/lease';
import type { Hints } from '../routing/router';

type Callback = (error: Error | undefined, result?: QueryResult) => void;
type HintsOf = (request: Request) => Hints | undefined;
type Stream = Submittable & { readonly cursor?: { readonly text?: string } };

/** The arguments of pg's `query`, in all its forms. */
export type QueryArguments = [
  query: string | (QueryConfig & { callback?: Callback }) | Stream,
  values?: unknown[] | Callback,
  callback?: Callback,
];

/** A lease with the face of a `pg.PoolClient`. */
export class RoutedClient extends EventEmitter {
  readonly escapeIdentifier = escapeIdentifier;
  readonly escapeLiteral = escapeLiteral;
  readonly #lease: Lease;
  readonly #hintsOf: HintsOf | undefined;

  constructor(lease: Lease, hintsOf?: HintsOf) {
    super();
    this.#lease = lease;
    this.#hintsOf = hintsOf;
    lease.listen((event, payload) => {
      // An `error` that nobody hears would end the process.
      if (this.listenerCount(event) > 0) this.emit(event, payload);
    });
  }

  query(...args: QueryArguments): unknown {
    return send(args, (request) => this.#lease.query(request, this.#hintsOf?.(request)));
  }

  // An own property, since callers pass it around unbound.
  readonly release = (): void => void this.#lease.release();
}

/** Answers as pg does: with a promise, through a callback, or with the stream that it was given. */
export function send(
  [query, values, callback]: QueryArguments,
  run: (request: Request) => Promise<QueryResult>,
): unknown {
  if (typeof query === 'object' && 'submit' in query) return sendStream(query, run);
  const options = typeof query === 'string' ? undefined : query;
  const done = typeof values === 'function' ? values : (callback ?? options?.callback);
  const given = values && typeof values !== 'function' ? values : options?.values;
  const result = run(new Request(options ? options.text : query, given, options)).catch(restack);
  if (!done) return result;
  // A throw in the callback is the caller's own, and must not pass for a failed query.
  result.then(
    (value) => process.nextTick(done, undefined, value),
    (error: Error) => process.nextTick(done, error),
  );
  return undefined;
}

export function sendStream<T extends Stream>(
  stream: T,
  run: (request: Request) => Promise<QueryResult>,
): T {
  const request = new Request((stream.cursor ?? stream).text, undefined, undefined, stream);
  run(request).catch((error: Error) => {
    if (!request.sentTo) stream.handleError(error);
  });
  return stream;
}

// The server's error was made in a socket's handler. This stack leads back to the caller.
function restack(error: unknown): never {
  if (error instanceof Error) Error.captureStackTrace(error);
  throw error;
}
