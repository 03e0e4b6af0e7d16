import type { ServerResponse } from 'node:http';
import { andThen } from '../and-then';
import type { ConnectionHandler } from '../connections/connection-handler';
import { runInFrame, type Frame } from '../context/frame';
import { beforeHeaders } from './held-response';
import { extendRequest, rawOf, type AnyRequest, type Middleware } from './request-frame';
import { notePeek } from './resolve-frame';
import { fail } from './respond';
import { roleChooser, type DatabaseSelectorOptions } from './role-choice';
import { serializeCookie, type Issued } from './token-carrier';

export type { DatabaseSelectorOptions };

/**
 * Sends reading requests to replicas, except those of a client that would miss its own write.
 *
 * @example
 * ```ts
 * app.use(databaseSelector(handler, { secret: process.env.SECRET }));
 * ```
 */
export function databaseSelector<Request extends AnyRequest = AnyRequest>(
  handler: ConnectionHandler,
  options: DatabaseSelectorOptions<Request>,
): Middleware<Request> {
  const roles = roleChooser(handler, options);
  notePeek(handler, roles.peek);

  return (request, response, next) => {
    let frame: Frame;
    try {
      frame = extendRequest(request, response, { role: roles.roleOf(request) });
    } catch (error) {
      return fail(response, next, error);
    }
    const raw = rawOf<ServerResponse>(response);
    runInFrame(frame, () => {
      const token = roles.follow(request, frame.session);
      beforeHeaders(raw, () =>
        andThen(token.save(), (issued) => issued && (() => setHeaders(raw, issued))),
      );
      if (!token.loading) return next();
      // A store can still learn of a write that came after the headers.
      raw.once('close', () => void token.save());
      void token.loading.then(() => next());
    });
  };
}

function setHeaders(response: ServerResponse, { header, cookies }: Issued): void {
  if (header) response.setHeader(...header);
  if (cookies.length === 0) return;
  const others = [response.getHeader('set-cookie') ?? []].flat().map(String);
  response.setHeader('set-cookie', [...others, ...cookies.map(serializeCookie)]);
}
