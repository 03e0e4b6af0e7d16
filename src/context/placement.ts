import {
  ConfigurationError,
  NoShardSelectedError,
  quoteName,
  ShardSwapProhibitedError,
  UnsupportedQueryError,
} from '../errors';
import { declarationOf, nameOf } from './connection-class';
import { choiceFor, locksOn, type Choice, type Frame } from './frame';
import { canonicalKey, type Key, type ShardBy } from './key';

/** How long the answer of an asynchronous `shardBy` is used. A synchronous one is asked each time. */
const TRUSTED_MS = 1000;
const MOST_ANSWERS = 10_000;

const answers = new WeakMap<ShardBy, Map<string, { shard: string; at: number }>>();

/** Routing is synchronous. Where a key needs an answer first, it throws this, and is run again. */
export class Unresolved extends UnsupportedQueryError {
  readonly answered: Promise<unknown>;

  constructor(answered: Promise<unknown>) {
    super(
      'This call cannot wait for an asynchronous shardBy. Await handler.shardFor(Class, key) first, or choose the shard.',
    );
    this.answered = answered;
    answered.catch(() => {});
  }
}

export async function resolving<T>(work: () => T): Promise<Awaited<T>> {
  for (;;) {
    try {
      return await work();
    } catch (error) {
      if (!(error instanceof Unresolved)) throw error;
      await error.answered;
    }
  }
}

export function strategyOf(connectionClass: object | undefined): ShardBy | undefined {
  return (connectionClass && declarationOf(connectionClass)?.options?.shardBy) as
    ShardBy | undefined;
}

/** `fresh` is for sending a statement. What only describes one may use an older answer. */
export function shardOfKey(connectionClass: object, key: Key, fresh = false): string {
  const shardBy = strategyOf(connectionClass);
  if (!shardBy) {
    throw new NoShardSelectedError(
      `A key is chosen, but ${nameOf(connectionClass)} has no shardBy. Give it one, or choose its shard.`,
    );
  }
  const text = canonicalKey(key);
  const known = answers.get(shardBy)?.get(text);
  if (known && (!fresh || performance.now() - known.at < TRUSTED_MS)) return known.shard;
  const named = (shard: unknown): string => {
    if (typeof shard === 'string' && shard !== '') return shard;
    throw new ConfigurationError(
      `The shardBy of ${nameOf(connectionClass)} gave no shard's name for the key ${quoteName(text)}.`,
    );
  };
  const answer = shardBy(key);
  if (typeof (answer as PromiseLike<string> | undefined)?.then !== 'function') return named(answer);
  throw new Unresolved(
    Promise.resolve(answer).then((shard) => {
      const recent = answers.get(shardBy) ?? new Map<string, { shard: string; at: number }>();
      recent.delete(text);
      answers.set(shardBy, recent.set(text, { shard: named(shard), at: performance.now() }));
      if (recent.size > MOST_ANSWERS) recent.delete(recent.keys().next().value as string);
    }),
  );
}

/** The shard that a choice names, by itself or by its key. */
export function shardOfChoice(
  { shard, key }: Choice,
  connectionClass: object | undefined,
  fresh = false,
): string | undefined {
  if (key === undefined || !connectionClass || !declarationOf(connectionClass)?.sharded)
    return shard;
  return shardOfKey(connectionClass, key, fresh);
}

export function chosenIn(
  frame: Frame | undefined,
  connectionClass: object | undefined,
): string | undefined {
  return shardOfChoice(choiceFor(frame, connectionClass), connectionClass);
}

/**
 * Raises if a lock keeps the class, or with none every class, from a shard or a key. Only a class can
 * hold a key against a shard, so with none that is left until the block is used.
 */
export function checkLock(
  frame: Frame | undefined,
  connectionClass: object | undefined,
  wanted: string | { readonly key: Key },
): void {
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
    else if (isKey) admits = shardOfKey(connectionClass, wanted.key) === held;
    else admits = shardOfKey(connectionClass, lock.key as Key) === wanted;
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
  connectionClass: object,
  { shard, key }: Choice,
): void {
  const wanted = key === undefined ? (shard ?? defaultShardOf(connectionClass)) : { key };
  if (wanted === undefined) return;
  // Under a locked key, a class that cannot place keys has no shard to stay on.
  if (!strategyOf(connectionClass) && key === undefined) {
    for (const lock of locksOn(locking, connectionClass)) shardOfChoice(lock, connectionClass);
  }
  checkLock(locking, connectionClass, wanted);
}

function defaultShardOf(connectionClass: object | undefined): string | undefined {
  return connectionClass && declarationOf(connectionClass)?.defaultShard;
}
