import { checkFunction, checkName, checkOptions } from '../arguments';
import type { ConnectionHandler } from '../connections/connection-handler';
import { frameFor } from '../context/connected-to';
import { awaitInFrame, currentFrame, deriveFrame, runInFrame, type Frame } from '../context/frame';
import { ConfigurationError, ConnectionNotDefinedError, NoShardSelectedError } from '../errors';
import { Session } from '../sessions/session';
import { requestFrom, setCookies, type AmbientRequest } from './ambient-request';
import { answerTo } from './answer';
import { finishResponse } from './fetch-response';
import { frameOfResolve } from './resolve-frame';
import { roleChooser, type DatabaseSelectorOptions, type RequestToken } from './role-choice';
import { Refusal, shardChooser, type ShardSelectorOptions } from './shard-choice';

/** The options of the two middlewares. Either may be left out. */
export interface FetchSelectorOptions extends AmbientRequest {
  readonly shardSelector?: ShardSelectorOptions<Request>;
  readonly databaseSelector?: DatabaseSelectorOptions<Request>;
}

/** Runs code on its request's shard and role, with its client's write token. */
export interface FetchSelector {
  /** Wraps a handler. Any further arguments pass through. */
  <In extends Request, Rest extends unknown[]>(
    handle: (request: In, ...rest: Rest) => Response | PromiseLike<Response>,
  ): (request: In, ...rest: Rest) => Promise<Response>;
  /** For a server component: runs `fn` as a GET of `path`, which is `/` by default. */
  render<T>(fn: () => T, options?: { readonly path?: string }): Promise<Awaited<T>>;
  /** For a server action: runs `fn` as a POST to `path`, and sets the cookies even if it throws. */
  action<T>(fn: () => T, options?: { readonly path?: string }): Promise<Awaited<T>>;
}

interface Selection {
  readonly frame: Frame;
  readonly token: RequestToken | undefined;
}

/** The sessions that any wrapper has started for a request. */
const requestSessions = new WeakSet<Session>();

/**
 * `shardSelector` and `databaseSelector` in one, for handlers from `Request` to `Response`.
 *
 * @example
 * ```ts
 * const connected = fetchSelector(handler, { shardSelector: { resolve: fromHeader('x-tenant') } });
 * const GET = connected(async () => Response.json(await prisma.order.findMany()));
 * ```
 */
export function fetchSelector(
  handler: ConnectionHandler,
  options: FetchSelectorOptions,
): FetchSelector {
  checkFetchSelector(options);
  const chooseShard = options.shardSelector && shardChooser(handler, options.shardSelector);
  const roles = options.databaseSelector && roleChooser(handler, options.databaseSelector);

  function startFrame(): Frame {
    const outer = currentFrame();
    // A wrapper inside another serves the same client, whose writes are in no cookie yet.
    if (outer && (!roles || requestSessions.has(outer.session))) return outer;
    // A middleware around it may have a token of its own to keep.
    const session = outer?.session.nest() ?? new Session();
    requestSessions.add(session);
    return deriveFrame(outer, { session });
  }

  async function select(request: Request, start: Frame): Promise<Selection> {
    const choice = chooseShard
      ? await runInFrame(frameOfResolve(start, request, roles?.peek), () => chooseShard(request))
      : {};
    if (choice instanceof Refusal) throw errorOf(choice);
    const onShard = frameFor(choice, start);
    if (!roles) return { frame: onShard, token: undefined };
    const role = runInFrame(onShard, () => roles.roleOf(request));
    const frame = frameFor({ role }, onShard);
    const token = runInFrame(frame, () => roles.follow(request, frame.session));
    await token.loading;
    return { frame, token };
  }

  async function finish({ frame, token }: Selection, response: Response): Promise<Response> {
    const issued = await runInFrame(frame, () => token?.save());
    // An untyped handler may return nothing, which its server reports.
    if (!response) return response;
    // A store can still learn of a write that came after the headers.
    const beforeSending = (): unknown => token?.loading && token.save();
    return finishResponse(response, { frame, issued, beforeSending });
  }

  async function saveInJar({ frame, token }: Selection): Promise<void> {
    const issued = await runInFrame(frame, () => token?.save());
    if (issued) await setCookies(options, issued);
  }

  async function serve(
    request: Request,
    handle: () => Response | PromiseLike<Response>,
  ): Promise<Response> {
    let selection: Selection | undefined;
    let response: Response;
    try {
      selection = await select(request, startFrame());
      response = await awaitInFrame(selection.frame, handle);
    } catch (error) {
      const answer = responseTo(error);
      if (!answer) {
        // Frameworks redirect by throwing: React Router a response, and Next.js an error.
        if (selection && error instanceof Response)
          throw (await finish(selection, error)) as unknown;
        if (selection) await saveInJar(selection);
        throw error;
      }
      response = answer;
    }
    return selection ? await finish(selection, response) : response;
  }

  const runAs =
    (caller: string, method: string): FetchSelector['render'] =>
    async <T>(fn: () => T, own: { readonly path?: string } = {}): Promise<Awaited<T>> => {
      checkFunction(caller, fn);
      checkOptions(caller, own, ['path']);
      checkName(caller, 'path', own.path);
      const request = await requestFrom(options, { method, path: own.path });
      const selection = await select(request, startFrame());
      try {
        return await awaitInFrame(selection.frame, fn);
      } finally {
        await saveInJar(selection);
      }
    };

  function wrap<In extends Request, Rest extends unknown[]>(
    handle: (request: In, ...rest: Rest) => Response | PromiseLike<Response>,
  ): (request: In, ...rest: Rest) => Promise<Response> {
    checkFunction('fetchSelector', handle);
    return (request, ...rest) => serve(request, () => handle(request, ...rest));
  }

  return Object.assign(wrap, { render: runAs('render', 'GET'), action: runAs('action', 'POST') });
}

function checkFetchSelector(options: FetchSelectorOptions): void {
  checkOptions('fetchSelector', options, [
    'shardSelector',
    'databaseSelector',
    'headers',
    'cookies',
  ]);
  if (!options.shardSelector && !options.databaseSelector)
    throw new ConfigurationError('fetchSelector needs shardSelector, databaseSelector or both.');
  for (const name of ['headers', 'cookies'] as const) {
    if (options[name] === undefined || typeof options[name] === 'function') continue;
    throw new ConfigurationError(`fetchSelector: pass the function ${name}, and not ${name}().`);
  }
}

/** `answerTo` gives each of these the refusal's status again. */
function errorOf({ status, message }: Refusal): Error {
  return status === 400
    ? new NoShardSelectedError(message)
    : new ConnectionNotDefinedError(message, { isUnknownShard: true });
}

function responseTo(error: unknown): Response | undefined {
  const answer = answerTo(error);
  if (!answer) return undefined;
  // The client is told nothing of the cause, and the framework never sees it.
  if (answer.status === 500) process.emitWarning(error as Error);
  return Response.json(answer.body, { status: answer.status, headers: answer.headers });
}
