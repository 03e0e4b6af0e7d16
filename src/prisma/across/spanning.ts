import type { RoleManager } from '../../connections/role-manager';
import { choiceFor, currentFrame } from '../../context/frame';
import { shardsOfKeys, type Keys } from '../../sharding/keys/filters';
import { across } from './across';
import { keysInWhere } from '../keys/where';
import { isPrismaPromise, replacing } from '../lazy-call';
import type { Model } from '../keys/models';

type Method = (this: unknown, ...args: unknown[]) => unknown;

export const MERGED = new Set(
  'findMany findFirst findFirstOrThrow count aggregate groupBy'.split(' '),
);

/**
 * A read whose keys live on several shards goes to just those, when it is awaited. Until then it is
 * Prisma's own call, so the fluent API and `$transaction` can take it, and place or refuse it.
 */
export function spanning(
  client: object,
  managerOf: () => RoleManager,
  model: Model,
  action: string,
  read: Method,
): Method {
  return function (...args) {
    const call = read.apply(this, args);
    const manager = managerOf();
    const { shard, key } = choiceFor(currentFrame(), manager.connectionClass);
    if ((shard ?? key) !== undefined || !isPrismaPromise(call)) return call;
    const keys = keysOf(model, args[0]);
    if (!keys || keys.length < 2) return call;

    const run = async (): Promise<unknown> => {
      if (((await shardsOfKeys(manager, keys)) ?? []).length < 2) return await call;
      const merged = across(client, manager) as Record<string, Record<string, Method>>;
      const delegate = merged[model.name.charAt(0).toLowerCase() + model.name.slice(1)];
      return await delegate?.[action]?.(...args);
    };
    return replacing(call, 'then', (...handlers: []) => run().then(...handlers));
  };
}

function keysOf(model: Model, args: unknown): Keys {
  try {
    return keysInWhere(model, model.key, (args as { where?: unknown } | undefined)?.where);
  } catch {
    // The call raises this again when it is awaited, where its caller expects errors.
    return undefined;
  }
}
