import type { RoleManager } from '../connections/role-manager';
import { childFrame, choiceFor, currentFrame, runInFrame, type Frame } from '../context/frame';
import { CrossDatabaseError, quoteName, UnsupportedQueryError } from '../errors';
import { Enclosure } from '../routing/enclosure';
import type { Scope } from '../routing/scope';
import type { EngineRequest, Internals, Loader, LoaderOptions } from './internals';

export function shardIn(frame: Frame | undefined, manager: RoleManager): string | undefined {
  if (!manager.sharded) return undefined;
  return choiceFor(frame, manager.connectionClass).shard ?? manager.defaultShard;
}

export function ambientIn(frame: Frame | undefined): Scope | undefined {
  return Enclosure.of(frame)?.scopeFor(undefined);
}

/** The calls of one `$transaction([...])` run together, in the frame of the first. */
export function checkOneRoute([one, ...others]: (Frame | undefined)[], manager: RoleManager): void {
  for (const other of others) {
    if (one === other) continue;
    const shards = [shardIn(one, manager), shardIn(other, manager)];
    if (shards[0] !== shards[1]) {
      const names = shards.map((name) => (name === undefined ? 'none' : quoteName(name)));
      throw new CrossDatabaseError(
        `$transaction was given calls for two shards of ${manager.name}: ${names.join(' and ')}. Use a transaction for each.`,
      );
    }
    if (
      routeKey(one, manager) !== routeKey(other, manager) ||
      ambientIn(one) !== ambientIn(other)
    ) {
      throw new UnsupportedQueryError(
        '$transaction was given calls under different roles, write guards or transactions. Make them in one block, or use the callback form.',
      );
    }
  }
}

/** Equal for frames whose statements for this class go the same way, transactions aside. */
function routeKey(frame: Frame | undefined, manager: RoleManager): string {
  const { role, shard, preventWrites, allowStale, readFrom } = choiceFor(
    frame,
    manager.connectionClass,
  );
  const where = manager.sharded ? shard : undefined;
  const session = !allowStale && frame?.session.hasWrites ? frame.session.id : 0;
  return JSON.stringify([
    where,
    role ?? manager.defaultRole,
    preventWrites === true,
    readFrom,
    frame?.intent,
    session,
  ]);
}

const READS = /^(find|count$|aggregate$|groupBy$|queryRaw$)/;

const intending = <T>(intent: Frame['intent'], fn: () => T): T =>
  runInFrame(childFrame(currentFrame(), { intent }), fn);

/**
 * Prisma merges one tick's calls into one statement, and runs all of a tick's batches in the first
 * caller's context. So each route, in each transaction, gets a loader of its own for the tick.
 */
export function batchByRoute(internals: Internals, managerOf: () => RoleManager): void {
  internals.replaceLoader((stock, newLoader) => {
    // A query extension may have moved the calls of one array into different blocks.
    const frames = new WeakMap<EngineRequest, Frame | undefined>();
    const runArray = async (requests: EngineRequest[]): Promise<unknown[]> => {
      checkOneRoute(
        requests.map((request) => frames.get(request)),
        managerOf(),
      );
      return await stock.batchLoader(requests);
    };
    const forArrays: LoaderOptions = {
      ...stock,
      batchLoader: runArray,
      // Prisma would run an array of one with no transaction, and so ignore its isolation level.
      singleLoader: (request) => runArray([request]).then(([result]) => result),
    };
    const forReads: LoaderOptions = {
      ...stock,
      batchLoader: (requests) => intending('read', () => stock.batchLoader(requests)),
    };
    const loaders = new Map<unknown, Map<string, Loader>>();

    function loaderFor(group: unknown, key: string, options: LoaderOptions): Loader {
      if (loaders.size === 0) process.nextTick(() => loaders.clear());
      const byKey = loaders.get(group) ?? new Map<string, Loader>();
      const loader = byKey.get(key) ?? newLoader(options);
      loaders.set(group, byKey.set(key, loader));
      return loader;
    }

    return {
      request(request) {
        if (!stock.batchBy(request)) {
          // An update or a delete may first read the rows that it will change.
          if (READS.test(request.action ?? '')) return stock.singleLoader(request);
          return intending('write', () => stock.singleLoader(request));
        }
        const frame = currentFrame();
        const { transaction } = request;
        if (transaction?.kind === 'batch') {
          frames.set(request, frame);
          return loaderFor(transaction.id, '', forArrays).request(request);
        }
        // Only a transaction's calls can write, and each session must learn of its own writes.
        const key = routeKey(frame, managerOf()) + (transaction ? frame?.session.id : '');
        return loaderFor(frame?.enclosure, key, transaction ? stock : forReads).request(request);
      },
    };
  });
}
