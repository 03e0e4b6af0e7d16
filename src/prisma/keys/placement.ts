import type { RoleManager } from '../../connections/role-manager';
import { childFrame, choiceFor, keysIn, type Frame } from '../../context/frame';
import { checkChoice, checkLock, chosenIn } from '../../context/locks';
import { resolving } from '../../context/unresolved';
import {
  CrossDatabaseError,
  listNames,
  NoShardSelectedError,
  UnsupportedQueryError,
} from '../../errors';
import { checkKeys } from '../../sharding/keys/check-keys';
import { frameForKeys, frameOn, shardsOfKeys } from '../../sharding/keys/filters';
import type { CallKeys } from './call-keys';
import type { Model } from './models';

/** One of the client's calls, as it reaches the engine. */
export interface Call {
  readonly frame: Frame | undefined;
  readonly model: Model | undefined;
  readonly keys: CallKeys | undefined;
  readonly writes: boolean;
  readonly isFluent: boolean;
}

const users = new WeakMap<Frame, Frame>();

export function shardIn(frame: Frame | undefined, manager: RoleManager): string | undefined {
  if (!manager.sharded) return undefined;
  return chosenIn(frame, manager) ?? manager.defaultShard;
}

/**
 * Routes as `made` does, and also holds keys against the locks of `user`. That cannot be done at
 * once, as a call's keys are known only when its query extensions have run.
 */
export function lockedBy(user: Frame, made: Frame | undefined): Frame {
  const frame = childFrame(made, { implicit: true });
  users.set(frame, user);
  return frame;
}

/** The frame in which a call runs. A batch runs in its first caller's, so locks are checked here. */
export async function place(call: Call, manager: RoleManager): Promise<Frame | undefined> {
  const { frame, keys, writes } = call;
  const { connectionClass, sharded } = manager;
  if (!connectionClass || !sharded) return frame;
  const chosen = await resolving(() => {
    const shard = chosenIn(frame, manager);
    checkChoice(frame, manager, choiceFor(frame, connectionClass));
    return shard;
  });
  if (!keys) return frame;

  const { routing, related } = keys;
  for (let at = frame; at; at = at.parent) {
    if (at.locked === false && (at.classes?.includes(connectionClass) ?? true)) break;
    const user = users.get(at);
    if (user) await frameForKeys(user, manager, related.concat(routing ?? []), writes);
  }
  if (chosen !== undefined && related.length > 0)
    await frameForKeys(frame, manager, related, writes);
  if (chosen === undefined && call.isFluent && !writes) {
    const shards = (await shardsOfKeys(manager, routing)) ?? [];
    if (shards.length > 1) {
      throw new UnsupportedQueryError(
        `The fluent API cannot follow a read of ${manager.name} whose keys are on several shards: ${listNames(shards)}. Use include or select.`,
      );
    }
  }
  await checkKeys(frame, manager, call.model?.keyColumns ?? [], routing);
  return await frameForKeys(frame, manager, routing, writes);
}

/** The frame for the calls of one `$transaction([...])`, which must each go to the same shard. */
export async function placeTogether(
  calls: readonly Call[],
  manager: RoleManager,
): Promise<Frame | undefined> {
  const { connectionClass, name } = manager;
  const first = calls[0]?.frame;
  const shards = new Set<string>();
  const held: string[] = [];
  let forNoRows: string | undefined;
  for (const call of calls) {
    const { frame, model, keys } = call;
    if (!model?.key && !keys && !frame?.unchecked) continue;
    if (keys?.routing && (await resolving(() => chosenIn(frame, manager))) === undefined)
      checkOneShard(name, (await shardsOfKeys(manager, keys.routing)) ?? []);
    const placed = await place(call, manager);
    if (manager.locator) held.push(...(keysIn(choiceFor(placed, connectionClass)) ?? []));
    // A model with no key, like raw SQL, has no shard of its own.
    if (!model?.key && !keys?.routing) continue;
    const shard = await resolving(() => shardIn(placed, manager));
    if (shard === undefined) {
      throw new NoShardSelectedError(
        `$transaction was given a call on ${model?.name} that names no key, and no shard of ${name} is chosen. Filter it by ${model?.key}, or choose the shard with connectedTo.`,
      );
    }
    if (keys?.routing?.length === 0) forNoRows = shard;
    else shards.add(shard);
  }
  checkOneShard(name, [...shards]);
  const [shard = forNoRows] = shards;
  if (shard === undefined || !connectionClass) return first;
  const chosen = await resolving(() => {
    for (const { frame } of calls) checkLock(frame, manager, shard);
    return chosenIn(first, manager);
  });
  return chosen === shard && held.length === 0 ? first : frameOn(first, manager, shard, held);
}

function checkOneShard(name: string, shards: string[]): void {
  if (shards.length < 2) return;
  throw new CrossDatabaseError(
    `$transaction was given calls for several shards of ${name}: ${listNames(shards)}. Use a transaction for each, and read across shards outside it.`,
  );
}
