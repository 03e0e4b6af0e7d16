import { AsyncLocalStorage } from 'node:async_hooks';
import { canonicalKey, type Key } from './key';
import { Session } from '../sessions/session';

/** What one block chose. Frames never change, so work that outlives its block keeps its route. */
export interface Frame {
  readonly parent: Frame | undefined;
  /** The connection classes that it applies to; all, if missing. */
  readonly classes: readonly object[] | undefined;
  /** Pushed by the library and not by a user, so that its `for` says nothing about raw SQL. */
  readonly implicit: boolean | undefined;
  readonly role: string | undefined;
  readonly shard: string | undefined;
  /** In place of `shard`. The frame keeps the key, and each class finds its own shard for it. */
  readonly key: Key | undefined;
  /** Beside either: further keys that an operation names, in canonical text, which may be moving. */
  readonly keys: readonly string[] | undefined;
  readonly preventWrites: boolean | undefined;
  readonly locked: boolean | undefined;
  readonly allowStale: boolean | undefined;
  readonly readFrom: string | undefined;
  /** What an ORM is doing inside, where its statements do not show it. Every frame passes it on. */
  readonly intent: 'read' | 'write' | undefined;
  /** It is one shard's part of a query over several, whose filter may name the others' keys. Passed on. */
  readonly fansOut: boolean | undefined;
  /** What such a query knows of tenants whose rows are on two shards. Passed on. */
  readonly copies: object | undefined;
  /** Cancels the statements inside, on their servers too. Passed on. */
  readonly signal: AbortSignal | undefined;
  /** Its locks could not be checked on entry, and are checked on use. Passed on. */
  readonly unchecked: boolean | undefined;
  /** The outermost block starts one, and every frame passes it on. */
  readonly session: Session;
  /** The transaction around the block. It is the router's, and every frame passes it on. */
  readonly enclosure: object | undefined;
}

/** What the frames say for one connection class, before its defaults. */
export type Choice = Pick<
  Frame,
  'role' | 'shard' | 'key' | 'keys' | 'preventWrites' | 'locked' | 'allowStale' | 'readFrom'
>;

const NO_CHOICE: Choice = {
  role: undefined,
  shard: undefined,
  key: undefined,
  keys: undefined,
  preventWrites: undefined,
  locked: undefined,
  allowStale: undefined,
  readFrom: undefined,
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
    key: own.key,
    keys: own.keys,
    preventWrites: own.preventWrites,
    locked: own.locked,
    allowStale: own.allowStale,
    readFrom: own.readFrom,
    intent: own.intent ?? parent?.intent,
    fansOut: own.fansOut ?? parent?.fansOut,
    copies: own.copies ?? parent?.copies,
    signal: own.signal ?? parent?.signal,
    unchecked: own.unchecked || own.key !== undefined || parent?.unchecked,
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
  let { role, shard, key, keys, preventWrites, locked, allowStale, readFrom } = NO_CHOICE;
  for (let at: Frame | undefined = frame; at; at = at.parent) {
    if (at.classes && !(connectionClass && at.classes.includes(connectionClass))) continue;
    role ??= at.role;
    if (shard === undefined && key === undefined) ({ shard, key, keys } = at);
    preventWrites ??= at.preventWrites;
    locked ??= at.locked;
    allowStale ??= at.allowStale;
    readFrom ??= at.readFrom;
  }
  return { role, shard, key, keys, preventWrites, locked, allowStale, readFrom };
}

/** Every key that a choice stands for, in canonical text. */
export function keysIn({ key, keys }: Choice): readonly string[] | undefined {
  return key === undefined ? keys : [canonicalKey(key), ...(keys ?? [])];
}

/** What each lock that is in force for a class holds it to: a shard, a key, or neither. */
export function locksOn(frame: Frame | undefined, connectionClass: object | undefined): Choice[] {
  const locks: Choice[] = [];
  for (let at = frame; at; at = at.parent) {
    if (at.classes && !(connectionClass && at.classes.includes(connectionClass))) continue;
    if (at.locked === false) break;
    if (at.locked) locks.push(choiceFor(at, connectionClass));
  }
  return locks;
}

/** Every class that a frame names in its `for`. */
export function namedClasses(frame: Frame | undefined): object[] {
  const classes: object[] = [];
  for (let at = frame; at; at = at.parent) if (at.classes) classes.push(...at.classes);
  return classes;
}
