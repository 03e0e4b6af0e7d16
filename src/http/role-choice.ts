import { andThen } from '../and-then';
import { warn } from '../config/warning';
import { ConnectionHandler } from '../connections/connection-handler';
import { checkOptions, checkSeconds } from '../arguments';
import type { Session } from '../sessions/session';
import { ConfigurationError } from '../errors';
import type { AnyRequest } from './request-frame';
import type { HttpRequest } from './request-parts';
import type { PeekTokens } from './resolve-frame';
import { TokenCarrier, type CookieOptions, type Issued } from './token-carrier';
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
  /** The token's header: by default `connects-to-token`, in the response and in the request. */
  readonly header?: string | false;
}

const READING_METHODS = new Set(['GET', 'HEAD', 'OPTIONS', 'QUERY']);

/** The write token of one request. Neither of its promises fails. */
export interface RequestToken {
  /** Present with a store. The session knows of its client's writes once this has resolved. */
  readonly loading: Promise<void> | undefined;
  /**
   * Undefined unless the session has written since the last call. A store leaves nothing to send.
   */
  save(): Issued | undefined | Promise<Issued | undefined>;
}

export interface RoleChooser<Request> {
  roleOf(request: Request): string;
  /** Does not read a store, which may be on the shard that has yet to be chosen. */
  readonly peek: PeekTokens;
  /** Makes the session follow the client's token. */
  follow(request: Request, session: Session): RequestToken;
}

/** Checks the options, and gives what decides a request's role and keeps its token, on any server. */
export function roleChooser<Request extends HttpRequest>(
  handler: ConnectionHandler,
  options: DatabaseSelectorOptions<Request>,
): RoleChooser<Request> {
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
  checkSeconds('databaseSelector', 'delay', delay);
  if (store && (typeof store.get !== 'function' || typeof store.set !== 'function')) {
    throw new ConfigurationError(
      'databaseSelector: store needs get(request) and set(request, token, seconds).',
    );
  }
  const keeper = store
    ? new StoredTokens(store)
    : new TokenCarrier(options.secret, options.cookie, options.header);

  return {
    roleOf: (request) =>
      options.role?.(request) ??
      (READING_METHODS.has(request.method ?? '') ? 'reading' : 'writing'),
    peek: (request) => (keeper instanceof TokenCarrier ? keeper.read(request).tokens : undefined),
    follow(request, session): RequestToken {
      session.stateDelay(delay);
      session.owesToken = true;
      return keeper instanceof TokenCarrier
        ? carriedToken(keeper, request, session)
        : storedToken(keeper, request, session);
    },
  };
}

function carriedToken(carrier: TokenCarrier, request: HttpRequest, session: Session): RequestToken {
  const brought = carrier.read(request);
  for (const token of brought.tokens) session.follow(token);
  const save = afterNewWrites(session, () =>
    andThen(session.token({ beside: brought.overflow }), (token) =>
      token === undefined ? undefined : carrier.issue(request, { token, session, brought }),
    ),
  );
  return { loading: undefined, save };
}

function storedToken<Request extends HttpRequest>(
  store: StoredTokens<Request>,
  request: Request,
  session: Session,
): RequestToken {
  const load = async (): Promise<void> => {
    try {
      for (const token of await store.load(request)) session.follow(token);
    } catch (error) {
      // The token could not be read, so the client may have written.
      warnOfStore(error);
      session.assumeWrite();
    }
  };
  const save = afterNewWrites(session, async () => {
    const token = await session.token();
    if (token !== undefined) await store.save(request, token);
    return undefined;
  });
  return { loading: load(), save };
}

/** Gives a function that calls `send` if the session has written since the last call. */
function afterNewWrites(session: Session, send: RequestToken['save']): RequestToken['save'] {
  let sent = 0;
  return () => {
    if (session.writes === sent) return undefined;
    sent = session.writes;
    try {
      const sending = send();
      return sending instanceof Promise ? sending.catch(warnOfStore) : sending;
    } catch (error) {
      return warnOfStore(error);
    }
  };
}

// The write has been committed, so its response must go out all the same.
function warnOfStore(cause: unknown): undefined {
  const reason = cause instanceof Error ? cause.name : 'an error';
  warn('CONNECTS_TO_TOKEN_STORE', `databaseSelector could not use its token store (${reason}).`);
  return undefined;
}
