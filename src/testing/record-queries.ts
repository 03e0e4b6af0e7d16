import { channels, type QueryEvent } from '../pool/events';
import { checkFunction, checkOptions } from '../arguments';
import { awaitInFrame, currentFrame } from '../context/frame';
import { Enclosure } from '../transactions/stack';

/**
 * Runs `fn`, and gives the statements that it sent, each with its database, role and shard. With
 * `all`, also those that the rest of the process sent meanwhile, such as a server that `fn` calls.
 */
export async function recordQueries(
  fn: () => unknown,
  options: { readonly all?: boolean } = {},
): Promise<QueryEvent[]> {
  checkFunction('recordQueries', fn);
  checkOptions('recordQueries', options, ['all']);
  // With an enclosure of its own, its Prisma calls are batched with no one else's.
  const block = Enclosure.frameOutside(currentFrame())(currentFrame());
  const recorded: QueryEvent[] = [];
  const record = (event: QueryEvent): void => {
    let frame = currentFrame();
    while (frame && frame !== block) frame = frame.parent;
    if (frame || options.all) recorded.push(event);
  };
  channels.query.subscribe(record);
  try {
    await awaitInFrame(block, fn);
  } finally {
    channels.query.unsubscribe(record);
  }
  return recorded;
}
