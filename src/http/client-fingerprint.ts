import { hash } from 'node:crypto';
import type { IncomingMessage } from 'node:http';

/**
 * The same for the requests that one client has in flight together. Two clients may share one, so it
 * may only be used to make reads more careful, and never to identify anyone.
 */
export function clientFingerprint({ headers, socket }: IncomingMessage): string {
  const { host, cookie, authorization, 'user-agent': agent } = headers;
  // The hops after the first may differ from request to request.
  const address = String(headers['x-forwarded-for'] ?? socket?.remoteAddress).split(',')[0];
  return hash('sha256', [host, cookie, authorization, agent, address].join('\n'), 'base64');
}
