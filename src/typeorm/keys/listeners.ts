import type { EntityMetadata } from 'typeorm';
import { childFrame, currentFrame, type Frame } from '../../context/frame';
import { Broadcaster, wrapMethod } from '../internals';

type Check = () => unknown;
type Result = { wait(): Promise<unknown> };

const checks = new WeakMap<Frame, { metadata: EntityMetadata; check: Check }>();

/** A frame for one builder, in which `check` runs between its listeners and its statement. */
export function checkingAfterListeners(
  parent: Frame | undefined,
  metadata: EntityMetadata,
  check: Check,
): Frame {
  const frame = childFrame(parent, {});
  checks.set(frame, { metadata, check });
  return frame;
}

/** The wait for its listeners is the last thing that a builder awaits before it makes its SQL. */
export function followListeners(): void {
  for (const name of ['broadcastBeforeInsertEvent', 'broadcastBeforeUpdateEvent']) {
    wrapMethod<Broadcaster, [Result, EntityMetadata, ...unknown[]], void>(
      Broadcaster.prototype,
      name,
      (broadcast) => {
        return function (result, metadata, ...rest) {
          broadcast.call(this, result, metadata, ...rest);
          const frame = currentFrame();
          const wanted = frame && checks.get(frame);
          // The rows of one statement share a result.
          if (wanted?.metadata !== metadata || Object.hasOwn(result, 'wait')) return;
          const wait = result.wait.bind(result);
          result.wait = () => wait().then(wanted.check);
        };
      },
    );
  }
}
