import type { ConnectionHandler } from '../connections/connection-handler';
import { deriveFrame, type Frame } from '../context/frame';
import type { HttpRequest } from './request-parts';

/** Gives the write tokens that a request brings, or undefined if they cannot be known yet. */
export type PeekTokens = (request: HttpRequest) => readonly string[] | undefined;

const peeks = new WeakMap<ConnectionHandler, PeekTokens>();

/** Tells a handler's `shardSelector` of a `databaseSelector`, which may be mounted after it. */
export function notePeek(handler: ConnectionHandler, peek: PeekTokens): void {
  // Of several selectors, nothing says which one a request will reach.
  peeks.set(handler, peeks.has(handler) ? (): undefined => undefined : peek);
}

export function peekOf(handler: ConnectionHandler): PeekTokens | undefined {
  return peeks.get(handler);
}

/**
 * The frame for `resolve`, which may look up what its client has just written, as after a sign-up.
 * While the tokens are unknown it assumes a write, which the rest of the request does not inherit.
 */
export function frameOfResolve(frame: Frame, request: object, peek: PeekTokens | undefined): Frame {
  if (!peek || frame.session.owesToken) return frame;
  const tokens = peek(request as HttpRequest);
  if (tokens) {
    for (const token of tokens) frame.session.follow(token);
    return frame;
  }
  const session = frame.session.nest();
  session.assumeWrite();
  return deriveFrame(frame, { session });
}
