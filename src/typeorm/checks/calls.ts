type Method = (this: unknown, ...args: unknown[]) => unknown;

/** One call of a watched method. */
export interface Call {
  readonly self: unknown;
  readonly args: readonly unknown[];
  readonly result: unknown;
}

/**
 * The calls of a method while `work` runs. TypeORM makes most of its objects with `new`, so the method
 * is watched on the owner on which the adapter wraps it, and is put back afterwards.
 */
export async function callsOf(
  owner: object,
  name: string,
  work: () => unknown,
  afterEach?: (call: Call) => unknown,
): Promise<Call[]> {
  const own = Object.getOwnPropertyDescriptor(owner, name);
  const original: unknown = Reflect.get(owner, name);
  if (typeof original !== 'function') return [];
  let calls: Call[] | undefined = [];
  const watcher: Method = function (...args) {
    const result = (original as Method).apply(this, args);
    const call = { self: this, args, result };
    if (calls?.push(call)) afterEach?.(call);
    return result;
  };
  Object.defineProperty(owner, name, { value: watcher, writable: true, configurable: true });
  try {
    await work();
    return calls;
  } finally {
    calls = undefined;
    // A wrapper that someone has added meanwhile stays, and the watcher under it only passes calls on.
    if (Reflect.get(owner, name) === watcher) {
      if (own) Object.defineProperty(owner, name, own);
      else Reflect.deleteProperty(owner, name);
    }
  }
}
