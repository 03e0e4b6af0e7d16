import { choiceFor, currentFrame, type Frame } from '../context/frame';
import type { RoleManager } from '../connections/role-manager';
import type { Internals, Loader, LoaderOptions } from './internals';

/** Equal for frames whose statements for this class go the same way, transactions aside. */
export function routeKey(frame: Frame | undefined, manager: RoleManager): string {
  const { role, shard, preventWrites, allowStale } = choiceFor(frame, manager.connectionClass);
  const where = manager.sharded ? shard : undefined;
  const needsWriter = !allowStale && frame?.session.needsWriter === true;
  return JSON.stringify([where, role ?? manager.defaultRole, preventWrites === true, needsWriter]);
}

/**
 * Prisma merges one tick's calls into one statement, and runs all of a tick's batches in the first
 * caller's context. So each route, in each transaction, gets a loader of its own for the tick.
 */
export function batchByRoute(internals: Internals, managerOf: () => RoleManager): void {
  internals.replaceLoader((stock, newLoader) => {
    const options: LoaderOptions = {
      ...stock,
      // Prisma would run an array of one with no transaction, and so ignore its isolation level.
      singleLoader: (request) =>
        request.transaction?.kind === 'batch'
          ? stock.batchLoader([request]).then(([result]) => result)
          : stock.singleLoader(request),
    };
    const loaders = new Map<object | undefined, Map<string, Loader>>();

    return {
      request(request) {
        if (!stock.batchBy(request)) return stock.singleLoader(request);
        if (loaders.size === 0) process.nextTick(() => loaders.clear());
        const frame = currentFrame();
        const byRoute = loaders.get(frame?.enclosure) ?? new Map<string, Loader>();
        const key = routeKey(frame, managerOf());
        const loader = byRoute.get(key) ?? newLoader(options);
        loaders.set(frame?.enclosure, byRoute.set(key, loader));
        return loader.request(request);
      },
    };
  });
}
