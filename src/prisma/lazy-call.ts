import type { RoleManager } from '../connections/role-manager';
import { choiceFor, currentFrame, runInFrame, type Frame } from '../context/frame';
import { checkChoice } from '../context/locks';
import { resolveKeys, resolvingFrame, type ResolvingFrame } from '../routing/resolve';
import { CrossDatabaseError, quoteName, UnsupportedQueryError } from '../errors';
import { ambientIn, checkOneRoute } from './batches';
import { chosenIn, lockedBy, within } from './keys/placement';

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
  frameFor(
    user: Frame | undefined,
    made: Frame | undefined,
    resolved: ResolvingFrame,
  ): Frame | undefined {
    if (user === made) return made;
    const { connectionClass, sharded } = this.#manager;
    const isLocked =
      user && connectionClass && sharded && choiceFor(user, connectionClass).locks.length > 0;
    if (isLocked)
      checkChoice(within(resolved, user), this.#manager, choiceFor(made, connectionClass));
    const around = ambientIn(user);
    if (this.#started || !around || ambientIn(made)?.isWithin(around))
      return isLocked ? lockedBy(user, made, connectionClass) : made;
    throw new UnsupportedQueryError(
      'A Prisma call that was made before a transaction began was awaited inside it, and would not roll back with it. Make the call inside the transaction.',
    );
  }

  #start(): Promise<unknown> {
    const user = currentFrame();
    if (user === this.frame) return this.#startIn(user);
    const resolved = resolvingFrame(user);
    const start = (): Promise<unknown> => this.#startIn(this.frameFor(user, this.frame, resolved));
    const isLocked = choiceFor(user, this.#manager.connectionClass).locks.length > 0;
    const waiting =
      isLocked && resolveKeys(resolved, this.#manager, { others: [this.frame?.choices] });
    try {
      return waiting ? waiting.then(start) : start();
    } catch (error) {
      return Promise.reject(error as Error);
    }
  }

  #startIn(frame: Frame | undefined): Promise<unknown> {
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
  const made = calls.map((call) => {
    // A query extension's `query(args)` is not bound, and runs in the frame of the call that it serves.
    if (!call || call.frame === outer) return here;
    return bind ? runInFrame(call.frame, bind) : call.frame;
  });
  const resolved = resolvingFrame(here);
  const others = [...made, ...calls.map((call) => call?.frame)].map((frame) => frame?.choices);
  await resolveKeys(resolved, manager, { others: [...new Set(others)] });
  for (const [at, call] of calls.entries()) {
    if (bind && call && call.frame !== outer)
      checkBinding(within(resolved, call.frame), within(resolved, made[at]), manager);
  }
  checkOneRoute(
    [...new Set(made)].map((frame) => within(resolved, frame)),
    manager,
  );
  const frames = made.map((frame, at) => calls[at]?.frameFor(here, frame, resolved) ?? frame);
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
function checkBinding(made: Frame, frame: Frame, manager: RoleManager): void {
  const { connectionClass, sharded, name } = manager;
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
}

function callOf(value: unknown): LazyCall | undefined {
  return (value as { [CALL]?: LazyCall } | undefined)?.[CALL];
}
