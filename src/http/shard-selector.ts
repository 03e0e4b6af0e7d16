import { andThen } from '../and-then';
import type { ConnectionHandler } from '../connections/connection-handler';
import { runInFrame, type Frame } from '../context/frame';
import { extendRequest, frameOf, type AnyRequest, type Middleware } from './request-frame';
import { frameOfResolve, peekOf } from './resolve-frame';
import { fail, respond } from './respond';
import { Refusal, shardChooser, type ShardChoice, type ShardSelectorOptions } from './shard-choice';

/**
 * Chooses each request's shard, and locks it. A missing tenant gets 400, and an unknown one 404.
 * Choosing a shard is not authorisation: check that the user belongs to the tenant.
 *
 * @example
 * ```ts
 * app.use(
 *   shardSelector(handler, {
 *     resolve: fromSubdomain('example.com'),
 *     skip: (request) => request.url === '/health',
 *   }),
 * );
 * ```
 */
export function shardSelector<Request extends object = AnyRequest>(
  handler: ConnectionHandler,
  options: ShardSelectorOptions<Request>,
): Middleware<Request> {
  return selecting(handler, options, (choice, request, response) => {
    if (!(choice instanceof Refusal)) return extendRequest(request, response, choice);
    respond(response, choice.status, choice.message);
    return undefined;
  });
}

/** `apply` gives the frame in which the request goes on, or undefined if it has responded. */
export function selecting<Request extends object>(
  handler: ConnectionHandler,
  options: ShardSelectorOptions<Request>,
  apply: (choice: ShardChoice, request: Request, response: object) => Frame | undefined,
): Middleware<Request> {
  const choose = shardChooser(handler, options);
  return (request, response, next) => {
    const proceed = (frame: Frame | undefined): void => frame && runInFrame(frame, next);
    const failed = (error: unknown): void => fail(response, next, error);
    const start = frameOf(request, response);
    runInFrame(start, () => {
      let frame: Frame | undefined | Promise<Frame | undefined>;
      try {
        const ofResolve = frameOfResolve(start, request, peekOf(handler));
        const choosing = runInFrame(ofResolve, () => choose(request));
        frame = andThen(choosing, (choice) => apply(choice, request, response));
      } catch (error) {
        return failed(error);
      }
      if (frame instanceof Promise) void frame.then(proceed, failed);
      else proceed(frame);
    });
  };
}
