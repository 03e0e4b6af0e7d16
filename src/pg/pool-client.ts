import { EventEmitter } from 'node:events';
import { escapeIdentifier, escapeLiteral, type QueryConfig, type QueryResult } from 'pg';
import type { Submittable } from '../postgres/exchange';
import { Request } from '../postgres/request';
import type { Lease } from './client';
import type { Hints } from '../routing/router';

type Callback = (error: Error | undefined, result?: QueryResult) => void;
type HintsOf = (request: Request) => Hints | undefined;
type Cursor = { readonly text?: string; close?: (...args: unknown[]) => unknown };
type Stream = Submittable & Cursor & { readonly cursor?: Cursor; callback?: Callback };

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

  /** As in pg, a truthy argument closes its connections. It is bound, as callers expect. */
  readonly release = (discard?: unknown): void => void this.#lease.release(Boolean(discard));
}

/** Answers as pg does: with a promise, through a callback, or with the stream that it was given. */
export function send(
  [query, values, callback]: QueryArguments,
  run: (request: Request) => Promise<QueryResult>,
): unknown {
  if (typeof query === 'object' && 'submit' in query) {
    query.callback ??= typeof values === 'function' ? values : callback;
    return sendStream(query, run);
  }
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
  const cursor = stream.cursor ?? stream;
  const request = new Request(cursor.text, undefined, undefined, stream);
  // A cursor that is closed before it is sent does not remember that.
  let closed = false;
  const close = cursor.close?.bind(cursor);
  if (close) {
    cursor.close = (...args): unknown => {
      closed = true;
      request.close();
      return close(...args);
    };
  }
  run(request).catch((error: Error) => {
    if (!request.sentTo && !closed) stream.handleError(error);
  });
  return stream;
}

// The server's error was made in a socket's handler. This stack leads back to the caller.
function restack(error: unknown): never {
  if (error instanceof Error) Error.captureStackTrace(error);
  throw error;
}
