import type { IncomingMessage, ServerResponse } from 'node:http';
import { ConnectionHandler } from '../connections/connection-handler';
import { checkOptions } from '../arguments';
import { runInFrame, type Frame } from '../context/frame';
import type { Session } from '../sessions/session';
import { ConfigurationError } from '../errors';
import { beforeHeaders } from './held-response';
import { extendRequest, rawOf, type AnyRequest, type Middleware } from './request-frame';
import { fail } from './respond';
import { TokenCarrier, type CookieOptions } from './token-carrier';
import { StoredTokens, type TokenStore } from './token-store';

/** How a request's role is chosen, and how a client keeps its write token. */
export interface DatabaseSelectorOptions<Request = AnyRequest> {
  /** Signs the token. Of a list, the first signs and all verify. Not needed with `store`. */
  readonly secret?: string | readonly string[] | undefined;
  /** Seconds for which a client that wrote avoids replicas whose position is unknown. By default 2. */
  readonly delay?: number;
  /** Replaces the cookie and the header. */
  readonly store?: TokenStore<Request>;
  /** Replaces the rule by method. Returning nothing leaves a request to that rule. */
  role?(request: Request): string | undefined;
  readonly cookie?: CookieOptions | false;
  /** By default `connects-to-token`, in the response and in the request. */
  readonly header?: string | false;
}

const READING_METHODS = new Set(['GET', 'HEAD', 'OPTIONS', 'QUERY']);

/** Sends reading requests to replicas, except those of a client that would miss its own write. */
export function databaseSelector<Request extends AnyRequest = AnyRequest>(
  handler: ConnectionHandler,
  options: DatabaseSelectorOptions<Request>,
): Middleware<Request> {
  ConnectionHandler.topologyOf('databaseSelector', handler);
  checkOptions('databaseSelector', options, [
    'secret',
    'delay',
    'store',
    'role',
    'cookie',
    'header',
  ]);
  const { store, delay } = options;
  if (delay !== undefined && !(Number.isFinite(delay) && delay >= 0)) {
    throw new ConfigurationError('databaseSelector: delay must be a number of seconds, 0 or more.');
  }
  if (store && (typeof store.get !== 'function' || typeof store.set !== 'function')) {
    throw new ConfigurationError(
      'databaseSelector: store needs get(request) and set(request, token, seconds).',
    );
  }
  const keeper = store
    ? new StoredTokens(store)
    : new TokenCarrier(options.secret, options.cookie, options.header);

  return (request, response, next) => {
    let frame: Frame;
    try {
      const role =
        options.role?.(request) ??
        (READING_METHODS.has(request.method ?? '') ? 'reading' : 'writing');
      frame = extendRequest(request, response, { role });
    } catch (error) {
      return fail(response, next, error);
    }
    const { session } = frame;
    if (delay !== undefined) session.delaySeconds = delay;
    const raw = rawOf<ServerResponse>(response);

    if (keeper instanceof TokenCarrier) {
      const brought = keeper.read(rawOf<IncomingMessage>(request));
      for (const token of brought.tokens) session.follow(token);
      const send = afterNewWrites(session, async () => {
        const token = await session.token({ beside: brought.overflow });
        if (token === undefined) return undefined;
        return () => keeper.write(request, raw, { token, session, brought });
      });
      beforeHeaders(raw, send);
      return runInFrame(frame, next);
    }

    const save = afterNewWrites(session, async () => {
      const token = await session.token();
      if (token !== undefined) await keeper.save(request, token);
      return undefined;
    });
    beforeHeaders(raw, save);
    // A store can still learn of a write that came after the headers.
    raw.once('close', () => void save());
    void runInFrame(frame, async () => {
      try {
        for (const token of await keeper.load(request)) session.follow(token);
      } catch (error) {
        // The client may have written, and nobody can tell.
        warn(error);
        session.assumeWrite();
      }
      next();
    });
  };
}

/** Gives a function that calls `send` if the session has written since the last call. */
function afterNewWrites<T>(
  session: Session,
  send: () => Promise<T>,
): () => Promise<T | undefined> | undefined {
  let sent = 0;
  return () => {
    if (session.writes === sent) return undefined;
    sent = session.writes;
    return send().catch(warn);
  };
}

// The write has been committed, so its response must go out all the same.
function warn(cause: unknown): undefined {
  const reason = cause instanceof Error ? cause.name : 'an error';
  process.emitWarning(`databaseSelector could not use its token store (${reason}).`, {
    type: 'ConnectsToWarning',
    code: 'CONNECTS_TO_TOKEN_STORE',
  });
  return undefined;
}
