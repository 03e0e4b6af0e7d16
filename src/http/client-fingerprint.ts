import { hash } from 'node:crypto';
import type { IncomingMessage } from 'node:http';
import { rawOf } from './request-frame';
import { headerOf, type HttpRequest } from './request-parts';

/**
 * The same for the requests that one client has in flight together. Two clients may share one, so it
 * may only be used to make reads more careful, and never to identify anyone.
 */
export function clientFingerprint(request: HttpRequest): string {
  const raw = rawOf<IncomingMessage>(request);
  const parts = ['host', 'cookie', 'authorization', 'user-agent'].map((name) =>
    headerOf(raw, name),
  );
  // The hops after the first may differ from request to request.
  const address = String(headerOf(raw, 'x-forwarded-for') ?? raw.socket?.remoteAddress).split(
    ',',
  )[0];
  return hash('sha256', [...parts, address].join('\n'), 'base64');
}
