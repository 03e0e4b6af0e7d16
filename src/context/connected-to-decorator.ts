import { isGeneratorObject } from 'node:util/types';
import { checkConnectedTo, connectedTo, frameFor, type ConnectedToOptions } from './connected-to';
import { awaitInFrame, runInFrame, type Frame } from './frame';
import { decoratorOf, isAsync, type MethodOrClassDecorator } from './method-decorator';

/**
 * Runs a method, or each method of a class, inside `connectedTo(options)`. A method that returns
 * no promise still returns none.
 */
export function ConnectedTo(options: ConnectedToOptions): MethodOrClassDecorator {
  checkConnectedTo(options);
  return decoratorOf('ConnectedTo', (call, method) => {
    if (isAsync(method)) return connectedTo(options, call);
    const frame = frameFor(options);
    return keepInFrame(frame, runInFrame(frame, call));
  });
}

/** Some results do their work later, wherever they are consumed. */
function keepInFrame(frame: Frame, result: unknown): unknown {
  if (typeof (result as PromiseLike<unknown> | undefined)?.then === 'function') {
    return awaitInFrame(frame, () => result);
  }
  if (isGeneratorObject(result)) {
    for (const step of ['next', 'return', 'throw'] as const) {
      const resume = result[step].bind(result);
      result[step] = (value?: unknown) => runInFrame(frame, () => resume(value));
    }
  }
  return result;
}
