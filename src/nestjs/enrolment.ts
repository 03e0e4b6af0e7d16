import type { ModulesContainer } from '@nestjs/core';
import type { ConnectionHandler } from '../connections/connection-handler';
import { nameOf } from '../context/connection-class';
import { ConfigurationError } from '../errors';

/** Tests make several apps of the same classes, so a class may have several. */
const handlers = new WeakMap<object, Set<ConnectionHandler>>();

/**
 * Ties an app's classes to its handler, until the returned function is called. An interceptor made
 * with `new` gets no injection, and knows only the class that it runs for.
 */
export function enrol(modules: ModulesContainer, handler: ConnectionHandler): () => void {
  const classes = [...modules.values()]
    .flatMap(({ controllers, providers }) => [...controllers.values(), ...providers.values()])
    .flatMap(({ token, metatype }) => [token, metatype])
    .filter((target) => typeof target === 'function');
  for (const target of classes)
    handlers.set(target, (handlers.get(target) ?? new Set()).add(handler));
  return () => {
    for (const target of classes) handlers.get(target)?.delete(handler);
  };
}

/** The handler of the newest open app that has the class. */
export function handlerOf(target: object): ConnectionHandler {
  const handler = [...(handlers.get(target) ?? [])].at(-1);
  if (handler) return handler;
  throw new ConfigurationError(
    `ConnectedToInterceptor finds no handler for ${nameOf(target)}. Import ConnectsToModule.forRoot() in the app's root module.`,
  );
}
