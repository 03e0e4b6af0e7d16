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

/** Keeps each client's write token on the server's side, such as in a session or in Redis. */
export interface TokenStore<Request = AnyRequest> {
  get(request: Request): string | null | undefined | PromiseLike<string | null | undefined>;
  /** The token may be dropped after `seconds`. The response waits for this. */
  set(request: Request, token: string, seconds: number): unknown;
}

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
  const carrier = store
    ? undefined
    : new TokenCarrier(options.secret, options.cookie, options.header);

  function sendToken(request: Request, response: ServerResponse, session: Session): void {
    let sent = 0;
    const send = async (): Promise<(() => void) | undefined> => {
      sent = session.writes;
      const token = await session.token();
      if (token === undefined) return undefined;
      await store?.set(request, token, Math.ceil(session.tokenSeconds));
      return () => carrier?.write(request, response, token, session.tokenSeconds);
    };
    const sendIfNew = (): ReturnType<typeof send> | undefined =>
      session.writes > sent ? send().catch(warn) : undefined;
    beforeHeaders(response, sendIfNew);
    // A store can still learn of a write that came after the headers.
    if (store) response.once('close', () => void sendIfNew());
  }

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
    sendToken(request, rawOf(response), session);
    if (!store) {
      for (const token of carrier?.read(rawOf<IncomingMessage>(request)) ?? [])
        follow(session, token);
      return runInFrame(frame, next);
    }
    void runInFrame(frame, async () => {
      try {
        follow(session, await store.get(request));
      } catch (error) {
        // The client may have written, and nobody can tell.
        warn(error);
        session.assumeWrite();
      }
      next();
    });
  };
}

function follow(session: Session, token: unknown): void {
  try {
    if (token) session.follow(token);
  } catch {
    // A token that cannot be read is no reason to fail a request.
  }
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
