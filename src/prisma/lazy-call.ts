import type { RoleManager } from '../connections/role-manager';
import { choiceFor, currentFrame, runInFrame, type Frame } from '../context/frame';
import { checkChoice, chosenIn } from '../context/locks';
import { resolving, Unresolved } from '../context/unresolved';
import { CrossDatabaseError, quoteName, UnsupportedQueryError } from '../errors';
import { ambientIn, checkOneRoute } from './batches';
import { lockedBy } from './keys/placement';

type Method = (...args: unknown[]) => unknown;

const CALL = Symbol('call');

/** A Prisma promise does its work where it is awaited. This one keeps the frame where it was made. */
class LazyCall implements ProxyHandler<Promise<unknown>> {
  readonly frame: Frame | undefined;
  readonly promise: Promise<unknown>;
  readonly #manager: RoleManager;
  #started: Promise<unknown> | undefined;

  constructor(promise: Promise<unknown>, frame: Frame | undefined, manager: RoleManager) {
    this.promise = promise;
    this.frame = frame;
    this.#manager = manager;
  }

  get(promise: Promise<unknown>, key: string | symbol): unknown {
    if (key === CALL) return this;
    if (key === 'then' || key === 'catch' || key === 'finally') {
      // The caller's callbacks are added out here, so that they keep the caller's context.
      return (...args: unknown[]) =>
        Reflect.apply(Promise.prototype[key], this.#start(), args) as unknown;
    }
    const value: unknown = Reflect.get(promise, key);
    if (typeof value !== 'function' || key === 'constructor') return value;
    // The fluent API makes a new call from this one, perhaps after the block has ended.
    return (...args: unknown[]) =>
      keepFrame(
        runInFrame(this.frame, () => (value as Method).apply(promise, args)),
        this.#manager,
        this.frame,
      );
  }

  /** The frame to run in, for the code that uses it now. Raises if that may not do what it would do. */
  frameFor(user: Frame | undefined, made: Frame | undefined): Frame | undefined {
    if (user === made) return made;
    const { connectionClass, sharded } = this.#manager;
    const isLocked = user && connectionClass && sharded && choiceFor(user, connectionClass).locked;
    if (isLocked) checkChoice(user, this.#manager, choiceFor(made, connectionClass));
    const around = ambientIn(user);
    if (this.#started || !around || ambientIn(made)?.isWithin(around))
      return isLocked ? lockedBy(user, made) : made;
    throw new UnsupportedQueryError(
      'A Prisma call that was made before a transaction began was awaited inside it, and would not roll back with it. Make the call inside the transaction.',
    );
  }

  #start(): Promise<unknown> {
    let frame: Frame | undefined;
    try {
      frame = this.frameFor(currentFrame(), this.frame);
    } catch (error) {
      if (error instanceof Unresolved) return error.answered.then(() => this.#start());
      return Promise.reject(error as Error);
    }
    return (this.#started ??= runInFrame(frame, () => this.promise.then()));
  }
}

/** Binds a result to a frame if it is one of Prisma's lazy promises. */
export function keepFrame(
  result: unknown,
  manager: RoleManager,
  frame: Frame | undefined,
): unknown {
  if (!isPrismaPromise(result) || callOf(result)) return result;
  return new Proxy(result, new LazyCall(result, frame, manager));
}

export function isPrismaPromise(value: unknown): value is Promise<unknown> {
  return (value as Promise<unknown> | undefined)?.[Symbol.toStringTag] === 'PrismaPromise';
}

/** One of Prisma's promises with one method replaced. A copy would lose the fluent API. */
export function replacing(
  promise: object,
  name: string,
  method: (...args: never) => unknown,
): object {
  return new Proxy(promise, {
    get: (target, key): unknown => (key === name ? method : Reflect.get(target, key)),
  });
}

/**
 * Runs the array form of `$transaction` where its calls were made, which must be one place. `bind`
 * is the route of a client from `using`, which holds for all of them.
 */
export async function runTogether(
  items: readonly unknown[],
  manager: RoleManager,
  bind: (() => Frame) | undefined,
  run: (promises: unknown[]) => unknown,
): Promise<unknown> {
  const outer = currentFrame();
  const here = bind ? bind() : outer;
  const calls = items.map(callOf);
  const frames = await resolving(() => {
    const made = calls.map((call) => {
      // A query extension's `query(args)` is not bound, and runs in the frame of the call that it serves.
      if (!call || call.frame === outer) return here;
      return bind ? rebound(call.frame, bind, manager) : call.frame;
    });
    checkOneRoute(made, manager);
    return made.map((frame, at) => calls[at]?.frameFor(here, frame) ?? frame);
  });
  const promises = items.map((item, at) => {
    const promise = calls[at]?.promise ?? item;
    if (frames[at] === frames[0] || !isPrismaPromise(promise)) return promise;
    // Frames that share a route may differ in their locks, so each call starts in its own.
    const start = Reflect.get(promise, 'requestTransaction') as Method;
    return replacing(promise, 'requestTransaction', (transaction: unknown) =>
      runInFrame(frames[at], () => start.call(promise, transaction)),
    );
  });
  return await runInFrame(frames[0], () => run(promises));
}

/** A binding fills in what a call left open. To overrule the call would send it elsewhere unseen. */
function rebound(made: Frame | undefined, bind: () => Frame, manager: RoleManager): Frame {
  const { connectionClass, sharded, name } = manager;
  const frame = runInFrame(made, bind);
  const shard = sharded ? chosenIn(made, manager) : undefined;
  if (shard !== undefined && shard !== chosenIn(frame, manager)) {
    throw new CrossDatabaseError(
      `$transaction was given a call for shard ${quoteName(shard)} of ${name}, on a client that is bound to another. Make the call on the bound client.`,
    );
  }
  const [own, bound] = [choiceFor(made, connectionClass), choiceFor(frame, connectionClass)];
  if ((own.role ?? bound.role) !== bound.role || (own.preventWrites && !bound.preventWrites)) {
    throw new UnsupportedQueryError(
      '$transaction was given a call under another role or write guard than its client is bound to. Make the call on the bound client.',
    );
  }
  return frame;
}

function callOf(value: unknown): LazyCall | undefined {
  return (value as { [CALL]?: LazyCall } | undefined)?.[CALL];
}
