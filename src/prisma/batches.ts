import type { RoleManager } from '../connections/role-manager';
import { keysIn } from '../context/choices';
import {
  choiceFor,
  currentFrame,
  deriveFrame,
  runInFrame,
  Slot,
  type Frame,
} from '../context/frame';
import { checkChoice } from '../context/locks';
import { CrossDatabaseError, quoteName, UnsupportedQueryError } from '../errors';
import { inOperation, resolveKeys } from '../routing/resolve';
import type { TransactionNode } from '../transactions/node';
import { TransactionStack } from '../transactions/stack';
import { keysOfCall } from './keys/call-keys';
import type { EngineRequest, Internals, Loader, LoaderOptions } from './internals';
import type { Models } from './keys/models';
import { chosenIn, place, placeTogether, shardIn, within, type Call } from './keys/placement';

/** Set while Prisma runs one tick's reads together. */
export const BATCHES_READS = new Slot<boolean>('batches reads');

export function ambientIn(frame: Frame | undefined): TransactionNode | undefined {
  return TransactionStack.of(frame)?.nodeFor(undefined);
}

/** The calls of one `$transaction([...])` run together, in the frame of the first. Their keys must have been resolved. */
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
  const { role, preventWrites, allowStale, readFrom } = choiceFor(frame, manager.connectionClass);
  const where = manager.sharded ? chosenIn(frame, manager) : undefined;
  const session = !allowStale && frame?.session.hasWrites ? frame.session.id : 0;
  return JSON.stringify([
    where,
    role ?? manager.defaultRole,
    preventWrites === true,
    readFrom,
    frame?.isForWrite === true,
    session,
  ]);
}

/** The keys of a directory that a frame follows. One of them may move while the others stay. */
function movable(frame: Frame | undefined, { directory, connectionClass }: RoleManager): string {
  return directory ? JSON.stringify(keysIn(choiceFor(frame, connectionClass)) ?? []) : '';
}

const READS = /^(find|count$|aggregate$|groupBy$|queryRaw$)/;

/**
 * Prisma merges one tick's calls into one statement, and runs all of a tick's batches in the first
 * caller's context. So each route, in each transaction, gets a loader of its own for the tick.
 */
export function batchByRoute(
  internals: Internals,
  managerOf: () => RoleManager,
  models: Models,
): void {
  function callOf(request: EngineRequest, frame: Frame | undefined): Call {
    const { modelName = '', action = '', args, dataPath } = request;
    const model = models.get(modelName);
    const keys = model && keysOfCall(model, action, args);
    return { frame, model, keys, writes: !READS.test(action), isFluent: !!dataPath?.length };
  }

  internals.replaceLoader((stock, newLoader) => {
    // A query extension may have moved the calls of one array into different blocks.
    const frames = new WeakMap<EngineRequest, Frame | undefined>();
    const runArray = (requests: EngineRequest[]): Promise<unknown[]> =>
      inOperation(async (operation) => {
        const manager = managerOf();
        const own = requests.map((request) => within(operation, frames.get(request)));
        await resolveKeys(operation, manager, { others: own.map((frame) => frame.choices) });
        checkOneRoute(own, manager);
        const calls = requests.map((request, at) => callOf(request, own[at]));
        return await runInFrame(await placeTogether(calls, manager), () =>
          stock.batchLoader(requests),
        );
      });
    const forArrays: LoaderOptions = {
      ...stock,
      batchLoader: runArray,
      // Prisma would run an array of one with no transaction, and so ignore its isolation level.
      singleLoader: (request) => runArray([request]).then(([result]) => result),
    };
    const forReads: LoaderOptions = {
      ...stock,
      batchLoader: (requests) =>
        runInFrame(BATCHES_READS.set(currentFrame(), true), () => stock.batchLoader(requests)),
    };
    const loaders = new Map<unknown, Map<string, Loader>>();

    function loaderFor(group: unknown, key: string, options: LoaderOptions): Loader {
      if (loaders.size === 0) process.nextTick(() => loaders.clear());
      const byKey = loaders.get(group) ?? new Map<string, Loader>();
      const loader = byKey.get(key) ?? newLoader(options);
      loaders.set(group, byKey.set(key, loader));
      return loader;
    }

    function send(request: EngineRequest): Promise<unknown> {
      if (!stock.batchBy(request)) {
        // An update or a delete may first read the rows that it will change.
        if (READS.test(request.action ?? '')) return stock.singleLoader(request);
        return runInFrame(deriveFrame(currentFrame(), { isForWrite: true }), () =>
          stock.singleLoader(request),
        );
      }
      const frame = currentFrame();
      const { transaction } = request;
      // Only a transaction's calls can write, and each session must learn of its own writes.
      const key =
        routeKey(frame, managerOf()) +
        movable(frame, managerOf()) +
        (transaction ? frame?.session.id : '');
      return loaderFor(TransactionStack.of(frame), key, transaction ? stock : forReads).request(
        request,
      );
    }

    return {
      request(request) {
        const frame = currentFrame();
        if (request.transaction?.kind === 'batch') {
          frames.set(request, frame);
          return loaderFor(request.transaction.id, '', forArrays).request(request);
        }
        const isKeyed = frame?.choices.isKeyed;
        const call = models.size > 0 || isKeyed ? callOf(request, frame) : undefined;
        if (call && (call.keys || isKeyed)) {
          return inOperation(async (operation) =>
            runInFrame(await place({ ...call, frame: operation }, managerOf()), () =>
              send(request),
            ),
          );
        }
        try {
          // A batch runs in its first caller's frame, so each caller's locks are checked here.
          const manager = managerOf();
          const choice = choiceFor(frame, manager.connectionClass);
          if (manager.sharded && choice.locks.length > 0) checkChoice(frame, manager, choice);
        } catch (error) {
          return Promise.reject(error as Error);
        }
        return send(request);
      },
    };
  });
}
