import { checkFunction } from '../context/arguments';
import { awaitInFrame, childFrame, currentFrame } from '../context/frame';
import { queries, type QueryEvent } from '../routing/events';

/** Runs `fn`, and gives the statements that it sent, each with its database, role and shard. */
export async function recordQueries(fn: () => unknown): Promise<QueryEvent[]> {
  checkFunction('recordQueries', fn);
  const block = childFrame(currentFrame(), {});
  const recorded: QueryEvent[] = [];
  const record = (event: unknown): void => {
    let frame = currentFrame();
    while (frame && frame !== block) frame = frame.parent;
    if (frame) recorded.push(event as QueryEvent);
  };
  queries.subscribe(record);
  try {
    await awaitInFrame(block, fn);
  } finally {
    queries.unsubscribe(record);
  }
  return recorded;
}
