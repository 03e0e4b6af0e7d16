import type { ConnectionHandler } from '../connections/connection-handler';
import { runInFrame, type Frame } from '../context/frame';
import { extendRequest, frameOf, type AnyRequest, type Middleware } from './request-frame';
import { fail, respond } from './respond';
import { Refusal, shardChooser, type ShardSelectorOptions } from './shard-choice';

/**
 * Chooses each request's shard, and locks it. A missing tenant gets 400, and an unknown one 404.
 * Choosing a shard is not authorisation: check that the user belongs to the tenant.
 */
export function shardSelector<Request extends object = AnyRequest>(
  handler: ConnectionHandler,
  options: ShardSelectorOptions<Request>,
): Middleware<Request> {
  const choose = shardChooser(handler, options);
  return (request, response, next) => {
    void runInFrame(frameOf(request, response), async () => {
      let frame: Frame;
      try {
        const choice = await choose(request);
        if (choice instanceof Refusal) return respond(response, choice.status, choice.message);
        frame = extendRequest(request, response, choice);
      } catch (error) {
        return fail(response, next, error);
      }
      runInFrame(frame, next);
    });
  };
}
