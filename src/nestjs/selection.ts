import type { ConnectionHandler } from '../connections/connection-handler';
import { childFrame, currentFrame, type Frame } from '../context/frame';
import { extendRequest, rawOf, type Middleware } from '../http/request-frame';
import { Refusal, type ShardSelectorOptions } from '../http/shard-choice';
import { selecting } from '../http/shard-selector';

/** What the shard selector made of one request. */
export interface Selection {
  readonly frame: Frame;
  readonly refusal: Refusal | undefined;
}

/** No class has this shard, and a chosen shard never falls to a default. */
const NO_TENANT = '(no tenant)';

const selections = new WeakMap<object, Selection>();

export function selectionOf(request: unknown): Selection | undefined {
  return typeof request === 'object' && request ? selections.get(rawOf(request)) : undefined;
}

/**
 * The shard selector, except that it refuses nothing itself: middleware runs before routing, and
 * only the route says whether it needs a tenant.
 */
export function selectShard(handler: ConnectionHandler, options: ShardSelectorOptions): Middleware {
  return selecting(handler, options, (choice, request, response) => {
    const isRefused = choice instanceof Refusal;
    const block = isRefused ? { shard: NO_TENANT, for: options.for } : choice;
    const frame = extendRequest(request, response, block);
    selections.set(rawOf(request), { frame, refusal: isRefused ? choice : undefined });
    return frame;
  });
}

/** Whether the running code is still under the selector's choice. */
export function isInForce(selection: Selection): boolean {
  let at = currentFrame();
  while (at && at !== selection.frame) at = at.parent;
  return at !== undefined;
}

/** The frames but for the selector's, so that blocks which middleware opened still hold. */
export function withoutSelection(
  selection: Selection,
  frame: Frame | undefined,
): Frame | undefined {
  if (!frame || frame === selection.frame) return frame?.parent;
  return childFrame(withoutSelection(selection, frame.parent), frame);
}
