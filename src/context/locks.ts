import {
  ConfigurationError,
  NoShardSelectedError,
  quoteName,
  ShardSwapProhibitedError,
} from '../errors';
import { Answers } from '../lookup-cache';
import { declarationOf, nameOf } from './connection-class';
import { choiceFor, locksOn, type Choice, type Frame } from './frame';
import { canonicalKey, type Key, type ShardBy } from './key';

/** Says which shard holds a key, for a strategy whose answer depends on the handler. */
export interface Locator {
  /** Throws `Unresolved` if it must ask first. */
  shardOf(text: string, fresh: boolean): string;
}

/** A connection class, or with none every class, and where it is known, as one handler has it. */
export interface Owner {
  readonly connectionClass: object | undefined;
  readonly locator?: Locator | undefined;
}

/** For calls that name no handler: each such strategy's locators in the open ones, the newest last. */
export const locators = new WeakMap<ShardBy, Locator[]>();

/** How long the answer of an asynchronous `shardBy` is used. A synchronous one is asked each time. */
const TRUSTED_MS = 1000;

const answers = new WeakMap<ShardBy, Answers<string>>();

export function strategyOf(connectionClass: object | undefined): ShardBy | undefined {
  return (connectionClass && declarationOf(connectionClass)?.options?.shardBy) as
    ShardBy | undefined;
}

/** `fresh` is for sending a statement. What only describes one may use an older answer. */
export function shardOfKey(owner: Owner, key: Key, fresh = false): string {
  if (owner.locator) return owner.locator.shardOf(canonicalKey(key), fresh);
  const connectionClass = owner.connectionClass as object;
  const shardBy = strategyOf(connectionClass);
  if (!shardBy) {
    throw new NoShardSelectedError(
      `A key is chosen, but ${nameOf(connectionClass)} has no shardBy. Give it one, or choose its shard.`,
    );
  }
  const text = canonicalKey(key);
  const locator = locators.get(shardBy)?.at(-1);
  if (locator) return locator.shardOf(text, fresh);

  const named = (shard: unknown): string => {
    if (typeof shard === 'string' && shard !== '') return shard;
    throw new ConfigurationError(
      `The shardBy of ${nameOf(connectionClass)} gave no shard's name for the key ${quoteName(text)}.`,
    );
  };
  let earlier = answers.get(shardBy);
  let first: ReturnType<ShardBy> | undefined;
  if (!earlier?.knows(text)) {
    first = shardBy(key);
    if (typeof (first as PromiseLike<string> | undefined)?.then !== 'function') return named(first);
  }
  if (!earlier) answers.set(shardBy, (earlier = new Answers()));
  return earlier.get(text, fresh, async () => ({
    value: named(await (first ?? shardBy(key))),
    trustMs: TRUSTED_MS,
  }));
}

/** The shard that a choice names, by itself or by its key. */
export function shardOfChoice(
  { shard, key }: Choice,
  owner: Owner,
  fresh = false,
): string | undefined {
  const { connectionClass } = owner;
  if (key === undefined || !connectionClass || !declarationOf(connectionClass)?.sharded)
    return shard;
  return shardOfKey(owner, key, fresh);
}

export function chosenIn(frame: Frame | undefined, owner: Owner): string | undefined {
  return shardOfChoice(choiceFor(frame, owner.connectionClass), owner);
}

/**
 * Raises if a lock keeps the class, or with none every class, from a shard or a key. Only a class can
 * hold a key against a shard, so with none that is left until the block is used.
 */
export function checkLock(
  frame: Frame | undefined,
  owner: Owner,
  wanted: string | { readonly key: Key },
): void {
  const { connectionClass } = owner;
  for (const lock of locksOn(frame, connectionClass)) {
    const isKey = typeof wanted !== 'string';
    const held =
      lock.key === undefined ? (lock.shard ?? defaultShardOf(connectionClass)) : undefined;
    let admits: boolean;
    if (isKey && lock.key !== undefined)
      admits = canonicalKey(lock.key) === canonicalKey(wanted.key);
    else if (!isKey && lock.key === undefined) admits = held === wanted;
    else if (!connectionClass || !strategyOf(connectionClass))
      admits = held !== undefined || lock.key !== undefined;
    else if (isKey) admits = shardOfKey(owner, wanted.key) === held;
    else admits = shardOfKey(owner, lock.key as Key) === wanted;
    if (admits) continue;

    const subject = connectionClass ? `The shard of ${nameOf(connectionClass)}` : 'The shard';
    const keyName = (key: Key): string => `the key ${quoteName(canonicalKey(key))}`;
    const state =
      lock.key !== undefined
        ? `to ${keyName(lock.key)}`
        : held === undefined
          ? 'with none chosen'
          : `to ${quoteName(held)}`;
    throw new ShardSwapProhibitedError(
      `${subject} is locked ${state}, so ${isKey ? keyName(wanted.key) : quoteName(wanted)} cannot be chosen. If this code may cross shards, run it in prohibitShardSwapping(fn, { enabled: false }).`,
    );
  }
}

/** Holds what one frame chose against the locks of another, or its own. */
export function checkChoice(
  locking: Frame | undefined,
  owner: Owner,
  { shard, key }: Choice,
): void {
  const { connectionClass } = owner;
  const wanted = key === undefined ? (shard ?? defaultShardOf(connectionClass)) : { key };
  if (wanted === undefined) return;
  // Under a locked key, a class that cannot place keys has no shard to stay on.
  if (!strategyOf(connectionClass) && key === undefined) {
    for (const lock of locksOn(locking, connectionClass)) shardOfChoice(lock, owner);
  }
  checkLock(locking, owner, wanted);
}

function defaultShardOf(connectionClass: object | undefined): string | undefined {
  return connectionClass && declarationOf(connectionClass)?.defaultShard;
}
