import type { RoleManager } from '../connections/role-manager';
import { choiceFor, currentFrame, runInFrame, type Frame } from '../context/frame';
import { checkChoice, resolving, Unresolved } from '../context/placement';
import { UnsupportedQueryError } from '../errors';
import { ambientIn, checkOneRoute } from './batches';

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

  /** Raises if the code that uses it now may not do what it would do. */
  checkUseIn(frame: Frame | undefined): void {
    if (frame === this.frame) return;
    const { connectionClass, sharded } = this.#manager;
    if (connectionClass && sharded && choiceFor(frame, connectionClass).locked) {
      checkChoice(frame, connectionClass, choiceFor(this.frame, connectionClass));
    }
    const around = ambientIn(frame);
    if (this.#started || !around || ambientIn(this.frame)?.isWithin(around)) return;
    throw new UnsupportedQueryError(
      'A Prisma call that was made before a transaction began was awaited inside it, and would not roll back with it. Make the call inside the transaction.',
    );
  }

  #start(): Promise<unknown> {
    try {
      this.checkUseIn(currentFrame());
    } catch (error) {
      if (error instanceof Unresolved) return error.answered.then(() => this.#start());
      return Promise.reject(error as Error);
    }
    return (this.#started ??= runInFrame(this.frame, () => this.promise.then()));
  }
}

/** Binds a result to a frame if it is one of Prisma's lazy promises. */
export function keepFrame(
  result: unknown,
  manager: RoleManager,
  frame: Frame | undefined,
): unknown {
  const tag = (result as { [Symbol.toStringTag]?: string } | undefined)?.[Symbol.toStringTag];
  if (tag !== 'PrismaPromise' || callOf(result)) return result;
  const promise = result as Promise<unknown>;
  return new Proxy(promise, new LazyCall(promise, frame, manager));
}

/** Runs the array form of `$transaction` where its calls were made, which must be one place. */
export async function runTogether(
  items: readonly unknown[],
  manager: RoleManager,
  run: (promises: unknown[]) => unknown,
): Promise<unknown> {
  const here = currentFrame();
  const calls = items.map(callOf);
  // A query extension's `query(args)` is not bound, and runs in the frame of the call that it serves.
  const frames = calls.map((call) => (call ? call.frame : here));
  const check = (): void => {
    checkOneRoute(frames, manager);
    for (const call of calls) call?.checkUseIn(here);
  };
  await resolving(check);
  return await runInFrame(frames[0], () =>
    run(items.map((item, at) => calls[at]?.promise ?? item)),
  );
}

function callOf(value: unknown): LazyCall | undefined {
  return (value as { [CALL]?: LazyCall } | undefined)?.[CALL];
}
