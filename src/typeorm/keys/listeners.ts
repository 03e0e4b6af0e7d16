import type { EntityMetadata } from 'typeorm';
import { currentFrame, Slot, type Frame } from '../../context/frame';
import type { Wrapper } from '../internals';

type Check = () => unknown;
type Result = { wait(): Promise<unknown> };

interface Wanted {
  readonly metadata: EntityMetadata;
  readonly check: Check;
  /** The builder's own. A listener's queries run in frames that are derived from it. */
  frame?: Frame;
}

const CHECK = new Slot<Wanted>('check after listeners');

/** A frame for one builder, in which `check` runs between its listeners and its statement. */
export function checkingAfterListeners(
  outer: Frame | undefined,
  metadata: EntityMetadata,
  check: Check,
): Frame {
  const wanted: Wanted = { metadata, check };
  return (wanted.frame = CHECK.set(outer, wanted));
}

/** The wait for its listeners is the last thing that a builder awaits before it makes its SQL. */
export const checkAfterListeners: Wrapper<object, [Result, EntityMetadata, ...unknown[]], void> = (
  broadcast,
) =>
  function (result, metadata, ...rest) {
    broadcast.call(this, result, metadata, ...rest);
    const frame = currentFrame();
    const wanted = CHECK.get(frame);
    // The rows of one statement share a result.
    if (
      !wanted ||
      wanted.frame !== frame ||
      wanted.metadata !== metadata ||
      Object.hasOwn(result, 'wait')
    )
      return;
    const wait = result.wait.bind(result);
    result.wait = () => wait().then(wanted.check);
  };
