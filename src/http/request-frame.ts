import type { EventEmitter } from 'node:events';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { frameFor, type ConnectedToOptions } from '../context/connected-to';
import { currentFrame, deriveFrame, runInFrame, type Frame } from '../context/frame';
import { Session } from '../sessions/session';
import { enterDictionaryMode } from './dictionary-mode';

/** Node's request, or a framework's that extends or wraps it. */
export type AnyRequest = Pick<IncomingMessage, 'headers' | 'method' | 'url'>;

/** Connect and Express middleware, and a Fastify `onRequest` hook. */
export type Middleware<Request = AnyRequest> = (
  request: Request,
  response: object,
  next: (error?: Error) => void,
) => void;

/** Each request's latest frame. */
const frames = new WeakMap<object, { frame: Frame }>();

/** Fastify wraps Node's objects, and other frameworks extend them. */
export function rawOf<Raw extends IncomingMessage | ServerResponse>(wrapper: object): Raw {
  return ((wrapper as { raw?: object }).raw ?? wrapper) as Raw;
}

/** The frame that a request has so far. The first call starts its session. */
export function frameOf(request: object, response: object): Frame {
  const { frame } = latestOf(request, response);
  const here = currentFrame();
  // Middleware in between may have opened a block of its own, or lost the context.
  return here?.session === frame.session ? here : frame;
}

function latestOf(request: object, response: object): { frame: Frame } {
  const raw = rawOf(request);
  const known = frames.get(raw);
  if (known) return known;

  const latest = { frame: deriveFrame(currentFrame(), { session: new Session() }) };
  frames.set(raw, latest);
  // The request's and the response's events come from the socket, in its context.
  for (const emitter of [raw, rawOf(response)] as EventEmitter[]) {
    enterDictionaryMode(emitter);
    const emit = emitter.emit.bind(emitter);
    emitter.emit = (...args): boolean => runInFrame(latest.frame, () => emit(...args));
  }
  return latest;
}

/**
 * Restores the request's context. Put it after middleware that calls back from a shared connection
 * or emitter, and so in the context of whichever request came first.
 *
 * @example
 * ```ts
 * app.use(shardSelector(handler, { resolve: fromHeader('x-tenant') }));
 * app.use(sessionMiddleware, restoreContext());
 * ```
 */
export function restoreContext(): Middleware<object> {
  return (request, response, next) => runInFrame(frameOf(request, response), next);
}

/** Puts the rest of a request, and its events, under more options. */
export function extendRequest(
  request: object,
  response: object,
  options: ConnectedToOptions,
  outer = frameOf(request, response),
): Frame {
  return (latestOf(request, response).frame = frameFor(options, outer));
}
