import type { RoleManager } from '../connections/role-manager';
import { currentFrame } from '../context/frame';
import { isolationLevelOf, runInScope } from '../routing/ambient';
import { Enclosure } from '../routing/enclosure';
import type { Scope } from '../routing/scope';
import { keepFrame, runTogether } from './lazy-call';

type Method = (this: unknown, ...args: unknown[]) => unknown;
type Callback = (client: object) => Promise<unknown>;

/**
 * A client, an extended client or a transaction's client, whose calls keep the frame where they
 * were made. `scope` is the transaction that the client belongs to.
 */
export function routedClient<T extends object>(
  client: T,
  managerOf: () => RoleManager,
  scope?: Scope,
): T {
  const wrap = (inner: object, within = scope): object => routedClient(inner, managerOf, within);
  const models = new WeakMap<object, object>();

  function binding(method: Method): Method {
    return function (...args) {
      return keepFrame(method.apply(this, args), managerOf(), currentFrame());
    };
  }

  function modelOf(model: object): object {
    let routed = models.get(model);
    if (!routed) {
      const get = (_target: object, key: string | symbol): unknown => {
        const value: unknown = Reflect.get(model, key);
        if (key === '$parent' && value) return wrap(value as object);
        return typeof value === 'function' && key !== 'constructor'
          ? binding(value as Method)
          : value;
      };
      models.set(model, (routed = new Proxy(model, { get })));
    }
    return routed;
  }

  function transaction(
    start: Method,
    input: unknown,
    options?: { isolationLevel?: string },
  ): unknown {
    if (Array.isArray(input)) {
      return runTogether(input, managerOf(), (promises) => start.call(client, promises, options));
    }
    if (typeof input !== 'function') return start.call(client, input, options);
    if (scope) return nest(scope, input as Callback, options?.isolationLevel);
    const callback: Callback = (own) => {
      const opened = Enclosure.of(currentFrame())?.innermost;
      return Enclosure.bind(() => (input as Callback)(wrap(own, opened)));
    };
    return Enclosure.follow(() => start.call(client, callback, options) as Promise<unknown>);
  }

  // Prisma's own savepoints refuse to overlap, and take a sibling's statements with them.
  async function nest(own: Scope, callback: Callback, isolation?: string): Promise<unknown> {
    const around = Enclosure.of(currentFrame())?.scopeFor(own) ?? own;
    const inner = around.nest({ isolation: isolationLevelOf(isolation) });
    return await runInScope(inner, false, () => callback(proxy));
  }

  const proxy = new Proxy(client, {
    get(_target, key): unknown {
      const value: unknown = Reflect.get(client, key);
      if (typeof key !== 'string' || key.startsWith('_') || key === 'constructor' || !value)
        return value;
      if (key === '$parent') return wrap(value as object);
      if (typeof value === 'object') return '$name' in value ? modelOf(value) : value;
      if (typeof value !== 'function') return value;
      const method = value as Method;
      if (key === '$transaction') return transaction.bind(undefined, method);
      if (key !== '$extends') return binding(method);
      return (extension: unknown): unknown =>
        typeof extension === 'function'
          ? (extension as Method)(proxy)
          : wrap(method.call(client, extension) as object);
    },
  });
  return proxy;
}
