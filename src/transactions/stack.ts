import { awaitInFrame, childFrame, currentFrame, type Frame } from '../context/frame';
import type { Scope } from './node';
import type { Transaction } from './transaction';

/** The transaction that a block of code runs in. Frames carry it. */
export class Enclosure {
  readonly #outer: Enclosure | undefined;
  /** Whether statements join it that have no transaction of their own. */
  readonly #ambient: boolean;
  /** Whether it still holds once its scope has ended, so that a late statement is refused. */
  readonly #binding: boolean;
  #scope: Scope | undefined;

  private constructor(outer: Enclosure | undefined, scope?: Scope, ambient = false) {
    this.#outer = outer;
    this.#ambient = ambient;
    this.#binding = scope !== undefined;
    this.#scope = scope;
  }

  static of(frame: Frame | undefined): Enclosure | undefined {
    return frame?.enclosure as Enclosure | undefined;
  }

  /** Runs code in a scope, which its caller ends. */
  static enter<T>(scope: Scope, ambient: boolean, fn: () => T): Promise<Awaited<T>> {
    const frame = currentFrame();
    const enclosure = new Enclosure(Enclosure.of(frame), scope, ambient);
    return awaitInFrame(childFrame(frame, { enclosure }), fn);
  }

  /**
   * Runs an ORM's own transaction. The scope that it opens becomes that of the code inside, so that
   * a call there through an outer client joins it, and does not wait for it to end.
   */
  static async follow<T>(fn: () => Promise<T>): Promise<T> {
    const frame = currentFrame();
    const enclosure = new Enclosure(Enclosure.of(frame));
    try {
      return await awaitInFrame(childFrame(frame, { enclosure }), fn);
    } finally {
      const callbacks = enclosure.#scope?.runCallbacks(Enclosure.frameOutside(frame));
      if (callbacks) await callbacks;
    }
  }

  /** Runs the user's callback of an ORM's transaction, bound to that even after it has timed out. */
  static bind<T>(fn: () => Promise<T>): Promise<T> {
    const scope = Enclosure.of(currentFrame())?.innermost;
    return scope ? Enclosure.enter(scope, false, fn) : fn();
  }

  /** Gives frames that choose what another did, but are in the transaction that `outside` is in. */
  static frameOutside(outside: Frame | undefined): (inside: Frame | undefined) => Frame {
    return (inside) => childFrame(inside, { enclosure: new Enclosure(Enclosure.of(outside)) });
  }

  /** The transaction around the code, ambient or an ORM's own. */
  get innermost(): Scope | undefined {
    return this.#current ?? this.#outer?.innermost;
  }

  /** Every transaction around the code, innermost first. */
  get transactions(): Transaction[] {
    const outer = this.#outer?.transactions ?? [];
    return this.#current ? [this.#current.transaction, ...outer] : outer;
  }

  /** Whether code here keeps a connection while it waits for another. */
  get holding(): boolean {
    return this.#current?.transaction.borrower.holding || (this.#outer?.holding ?? false);
  }

  /** Tells it of a scope that was opened directly inside. The first is the ORM's own. */
  opened(scope: Scope): void {
    this.#scope ??= scope;
  }

  /** The scope for a statement from a client that is in `own`, or in none. */
  scopeFor(own: Scope | undefined): Scope | undefined {
    const scope = this.#current;
    if (scope && !own && this.#ambient) return scope;
    const around = this.#outer ? this.#outer.scopeFor(own) : own;
    return around && scope?.isWithin(around) ? scope : around;
  }

  get #current(): Scope | undefined {
    return this.#scope?.hasEnded && !this.#binding ? undefined : this.#scope;
  }
}
