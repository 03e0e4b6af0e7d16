import { isUnknownShard } from './errors';
import { Unresolved } from './context/unresolved';

/** An answer, and for how long after its question it is trusted. */
export interface Answer<T> {
  readonly value: T;
  readonly trustMs: number;
}

/** It rejects with an unknown shard's error if there is no such name. */
export type Ask<T> = (name: string) => Promise<Answer<T>>;

export interface AnswersOptions {
  /** The most answers kept. */
  readonly size?: number | undefined;
  /** Renew answers in the background, and use old ones while their source is down. */
  readonly resilient?: boolean;
}

interface Entry<T> {
  readonly value: T;
  /** Whatever the source has heard, it counts on this answer being doubted from then on. */
  readonly trustedUntil: number;
  renewAt: number;
  usableUntil: number;
  /** Known to have changed, so that it is not used even if no new answer comes. */
  revoked: boolean;
}

const DEFAULT_SIZE = 10_000;
/** Even a slow answer serves the callers that waited for it. */
const GRACE_MS = 50;
/** How long a caller that has an old answer waits for a new one. */
const PATIENCE_MS = 1000;
/** After a failure, callers with an old answer do not wait for this long. */
const DOWN_MS = 5000;
const RETRY_MS = 1000;

/**
 * Lets synchronous routing use a source that answers later. It is bounded, and keeps nothing for
 * an unknown name: made-up names push out no real one, and a new name is found at once.
 */
export class Answers<T> {
  readonly #entries = new Map<string, Entry<T>>();
  readonly #asking = new Map<string, Promise<void>>();
  readonly #size: number;
  readonly #resilient: boolean;
  #failedAt = -Infinity;

  constructor({ size = DEFAULT_SIZE, resilient = false }: AnswersOptions = {}) {
    this.#size = size;
    this.#resilient = resilient;
  }

  /** Whether it has an answer, of any age, or is waiting for one. */
  knows(name: string): boolean {
    return this.#entries.has(name) || this.#asking.has(name);
  }

  /** The answer that it has, of any age. */
  latest(name: string): T | undefined {
    return this.#entries.get(name)?.value;
  }

  /** The answer that it has, if that is within its time and not known to have changed. */
  trusted(name: string): T | undefined {
    const entry = this.#entries.get(name);
    return entry && !entry.revoked && performance.now() < entry.trustedUntil
      ? entry.value
      : undefined;
  }

  /** Throws `Unresolved` if it must wait. What only describes a statement needs no `fresh` answer. */
  get(name: string, fresh: boolean, ask: Ask<T>): T {
    const entry = this.#entries.get(name);
    if (entry && !fresh) return entry.value;
    const now = performance.now();
    if (entry && now < entry.renewAt) return entry.value;
    if (!entry || entry.revoked || !this.#resilient) throw new Unresolved(this.#join(name, ask));

    const renewed = this.#ask(name, ask).catch(() => {});
    if (now < entry.usableUntil) return entry.value;
    if (now - this.#failedAt > DOWN_MS) throw new Unresolved(this.#patiently(renewed));
    entry.renewAt = now + RETRY_MS;
    return entry.value;
  }

  /** For a name whose answer has changed. One on its way may be the old one, and is dropped. */
  revoke(name: string): void {
    this.#asking.delete(name);
    const entry = this.#entries.get(name);
    if (entry) Object.assign(entry, { renewAt: 0, usableUntil: 0, revoked: true });
  }

  /** For when any answer may have changed. */
  expire(): void {
    this.#asking.clear();
    this.#failedAt = -Infinity;
    for (const entry of this.#entries.values()) entry.renewAt = entry.usableUntil = 0;
  }

  // A question that left before this caller came may have left before the name was made.
  #join(name: string, ask: Ask<T>): Promise<void> {
    const again = (error: unknown): Promise<void> =>
      isUnknownShard(error) ? this.#ask(name, ask) : Promise.reject(error as Error);
    return this.#asking.get(name)?.catch(again) ?? this.#ask(name, ask);
  }

  #ask(name: string, ask: Ask<T>): Promise<void> {
    const under = this.#asking.get(name);
    if (under) return under;
    const askedAt = performance.now();
    const isWanted = (): boolean => this.#asking.get(name) === asking && this.#asking.delete(name);
    const asking: Promise<void> = ask(name).then(
      (answer) => {
        this.#failedAt = -Infinity;
        if (isWanted()) this.#keep(name, answer, askedAt);
      },
      (error: unknown) => {
        const isGone = isUnknownShard(error);
        if (isWanted() && isGone) this.#entries.delete(name);
        if (!isGone) this.#failedAt = performance.now();
        throw error;
      },
    );
    this.#asking.set(name, asking);
    return asking;
  }

  #keep(name: string, { value, trustMs }: Answer<T>, askedAt: number): void {
    const soonest = performance.now() + GRACE_MS;
    const usableUntil = Math.max(askedAt + trustMs, soonest);
    const renewAt = this.#resilient ? Math.max(askedAt + trustMs / 2, soonest) : usableUntil;
    this.#entries.delete(name);
    this.#entries.set(name, {
      value,
      trustedUntil: askedAt + trustMs,
      renewAt,
      usableUntil,
      revoked: false,
    });
    if (this.#entries.size > this.#size)
      this.#entries.delete(this.#entries.keys().next().value as string);
  }

  #patiently(renewed: Promise<void>): Promise<void> {
    return new Promise((resolve) => {
      const timer = setTimeout(() => {
        this.#failedAt = performance.now();
        resolve();
      }, PATIENCE_MS);
      void renewed.then(() => {
        clearTimeout(timer);
        resolve();
      });
    });
  }
}
