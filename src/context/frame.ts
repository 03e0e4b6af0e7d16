import { AsyncLocalStorage } from 'node:async_hooks';
import { Session } from './session';

/** What one block chose. Frames never change, so work that outlives its block keeps its route. */
export interface Frame {
  readonly parent: Frame | undefined;
  /** The connection classes that it applies to; all, if missing. */
  readonly classes: readonly object[] | undefined;
  /** Pushed by the library and not by a user, so that its `for` says nothing about raw SQL. */
  readonly implicit: boolean | undefined;
  readonly role: string | undefined;
  readonly shard: string | undefined;
  readonly preventWrites: boolean | undefined;
  readonly locked: boolean | undefined;
  readonly allowStale: boolean | undefined;
  /** The outermost block starts one, and every frame passes it on. */
  readonly session: Session;
  /** The transaction around the block. It is the router's, and every frame passes it on. */
  readonly enclosure: object | undefined;
}

/** What the frames say for one connection class, before its defaults. */
export type Choice = Pick<Frame, 'role' | 'shard' | 'preventWrites' | 'locked' | 'allowStale'>;

const NO_CHOICE: Choice = {
  role: undefined,
  shard: undefined,
  preventWrites: undefined,
  locked: undefined,
  allowStale: undefined,
};

const storage = new AsyncLocalStorage<Frame | undefined>();

export function currentFrame(): Frame | undefined {
  return storage.getStore();
}

export function childFrame(parent: Frame | undefined, own: Partial<Omit<Frame, 'parent'>>): Frame {
  return {
    parent,
    classes: own.classes,
    implicit: own.implicit,
    role: own.role,
    shard: own.shard,
    preventWrites: own.preventWrites,
    locked: own.locked,
    allowStale: own.allowStale,
    session: own.session ?? parent?.session ?? new Session(),
    enclosure: own.enclosure ?? parent?.enclosure,
  };
}

export function runInFrame<T>(frame: Frame | undefined, fn: () => T): T {
  return storage.run(frame, fn);
}

/**
 * Also awaits inside the frame, since a lazy promise starts its work where it is awaited. Every
 * promise costs a hook on Node 20, so a native one is passed on as it is.
 */
export function awaitInFrame<T>(frame: Frame | undefined, fn: () => T): Promise<Awaited<T>> {
  return storage.run(frame, () => {
    try {
      return Promise.resolve(fn());
    } catch (error) {
      return Promise.reject(error as Error);
    }
  });
}

/** Each value comes from the innermost frame that sets it and applies to the class. */
export function choiceFor(frame: Frame | undefined, connectionClass: object | undefined): Choice {
  if (!frame) return NO_CHOICE;
  if (!frame.parent && !frame.classes) return frame;
  let { role, shard, preventWrites, locked, allowStale } = NO_CHOICE;
  for (let at: Frame | undefined = frame; at; at = at.parent) {
    if (at.classes && !(connectionClass && at.classes.includes(connectionClass))) continue;
    role ??= at.role;
    shard ??= at.shard;
    preventWrites ??= at.preventWrites;
    locked ??= at.locked;
    allowStale ??= at.allowStale;
  }
  return { role, shard, preventWrites, locked, allowStale };
}

/** Every class that a frame names in its `for`. */
export function namedClasses(frame: Frame | undefined): object[] {
  const classes: object[] = [];
  for (let at = frame; at; at = at.parent) if (at.classes) classes.push(...at.classes);
  return classes;
}
