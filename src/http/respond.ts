import type { ServerResponse } from 'node:http';
import { bodyOf } from './answer';
import { rawOf } from './request-frame';

interface FastifyReply {
  code?(status: number): { send(body: object): unknown };
}

export function respond(response: object, statusCode: number, message: string): void {
  const body = bodyOf(statusCode, message);
  const reply = response as FastifyReply;
  if (reply.code) {
    reply.code(statusCode).send(body);
    return;
  }
  rawOf<ServerResponse>(response)
    .writeHead(statusCode, { 'content-type': 'application/json; charset=utf-8' })
    .end(JSON.stringify(body));
}

/** A `next` that takes no error would go on with the request, on no shard or the default one. */
export function fail(response: object, next: (error?: Error) => void, error: unknown): void {
  const failure =
    error instanceof Error ? error : new Error('A selector failed.', { cause: error });
  if (next.length > 0) return next(failure);
  process.emitWarning(failure);
  respond(response, 500, 'The request could not be routed.');
}
