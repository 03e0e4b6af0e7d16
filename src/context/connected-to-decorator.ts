import { checkConnectedTo, frameFor, type ConnectedToOptions } from './connected-to';
import { runInFrame } from './frame';
import { keepInFrame } from './lazy-result';
import { decoratorOf, isAsync, type MethodOrClassDecorator } from './method-decorator';

/**
 * Runs a method, or each method of a class, inside `connectedTo(options)`. So does the work of an
 * Observable, generator or async iterator that it returns. A method that returns no promise still
 * returns none.
 *
 * @example
 * ```ts
 * class Reports {
 *   @ ConnectedTo({ role: 'reading' })
 *   countOrders() {
 *     return orders.count();
 *   }
 * }
 * ```
 */
export function ConnectedTo(options: ConnectedToOptions): MethodOrClassDecorator {
  checkConnectedTo(options);
  return decoratorOf('ConnectedTo', (call, method) => {
    try {
      const frame = frameFor(options);
      return keepInFrame(frame, runInFrame(frame, call));
    } catch (error) {
      if (isAsync(method)) return Promise.reject(error as Error);
      throw error;
    }
  });
}
