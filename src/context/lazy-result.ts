import { isGeneratorObject } from 'node:util/types';
import { awaitInFrame, currentFrame, runInFrame, type Frame } from './frame';

/** As much of rxjs's subscriber as a source relies on. The core cannot import rxjs. */
interface Subscriber<T> {
  readonly closed: boolean;
  next(value: T): void;
  error(error: unknown): void;
  complete(): void;
  add(teardown: () => void): void;
  remove(teardown: () => void): void;
  unsubscribe(): void;
}

interface Source<T> {
  subscribe(subscriber: Subscriber<T>): unknown;
}

interface Observable extends Source<unknown> {
  lift(operator: { call(subscriber: Subscriber<unknown>): void }): unknown;
}

const STEPS = ['next', 'return', 'throw'] as const;

/** Some results do their work later, wherever they are consumed. This keeps it in the frame. */
export function keepInFrame(frame: Frame | undefined, result: unknown): unknown {
  if (has(result, 'then')) {
    return awaitInFrame(frame, () => result).then((value) => keepInFrame(frame, value));
  }
  if (isGeneratorObject(result)) {
    for (const step of STEPS) {
      const resume = result[step].bind(result);
      result[step] = (value?: unknown) => runInFrame(frame, () => resume(value));
    }
    return result;
  }
  // A Subject does no work of its own, and its caller may need the very object.
  if (has(result, 'subscribe') && has(result, 'lift') && !has(result, 'next')) {
    const source = result as Observable;
    return source.lift({ call: (subscriber) => subscribeInFrame(frame, source, subscriber) });
  }
  // Nest's StreamableFile holds a stream.
  const stream = has(result, 'getStream')
    ? (result as { getStream(): unknown }).getStream()
    : result;
  if (has(stream, '_read')) {
    const readable = stream as { _read(size: number): void };
    const read = readable._read.bind(readable);
    readable._read = (size): void => runInFrame(frame, () => read(size));
    return result;
  }
  // A web stream is read by its own machinery, which no wrapper reaches.
  if (has(result, 'pipeTo') || !has(result, Symbol.asyncIterator)) return result;
  return iterateInFrame(frame, result as object);
}

/** Starts the source in the frame, and tells the subscriber in the frame that it subscribed in. */
export function subscribeInFrame<T>(
  frame: Frame | undefined,
  source: Source<T>,
  subscriber: Subscriber<T>,
): void {
  const own = currentFrame();
  // It shares the subscriber's teardown, so that `take` can stop even a synchronous source.
  const relay: Subscriber<T> = {
    get closed(): boolean {
      return subscriber.closed;
    },
    next: (value) => runInFrame(own, () => subscriber.next(value)),
    error: (error) => runInFrame(own, () => subscriber.error(error)),
    complete: () => runInFrame(own, () => subscriber.complete()),
    add: (teardown) => subscriber.add(teardown),
    remove: (teardown) => subscriber.remove(teardown),
    unsubscribe: () => subscriber.unsubscribe(),
  };
  runInFrame(frame, () => source.subscribe(relay));
}

/** The iterable may be shared with other callers, so it is not changed. */
function iterateInFrame(frame: Frame | undefined, iterable: object): object {
  return new Proxy(iterable, {
    get(target, key): unknown {
      const member: unknown = Reflect.get(target, key);
      if (typeof member !== 'function' || key === 'constructor') return member;
      const call = (...args: unknown[]): unknown => Reflect.apply(member, target, args);
      if (key === Symbol.asyncIterator) {
        return () => iterateInFrame(frame, runInFrame(frame, call) as object);
      }
      if (!STEPS.some((step) => step === key)) return call;
      return (...args: unknown[]) => runInFrame(frame, () => call(...args));
    },
  });
}

function has(value: unknown, method: PropertyKey): boolean {
  return typeof (value as Record<PropertyKey, unknown> | undefined)?.[method] === 'function';
}
