import { childFrame, currentFrame, runInFrame, type Frame } from '../context/frame';
import type { Scope } from './scope';

/** The transaction that a block of code runs in. Frames carry it. */
export class Enclosure {
  readonly outer: Enclosure | undefined;
  #scope: Scope | undefined;

  private constructor(outer: Enclosure | undefined) {
    this.outer = outer;
  }

  static of(frame: Frame | undefined): Enclosure | undefined {
    return frame?.enclosure as Enclosure | undefined;
  }

  /**
   * Runs an ORM's own transaction. The scope that it opens becomes that of the code inside, so that
   * a call there through an outer client joins it, and does not wait for it to end.
   */
  static follow<T>(fn: () => T, scope?: Scope): T {
    const frame = currentFrame();
    const enclosure = new Enclosure(Enclosure.of(frame));
    enclosure.#scope = scope;
    return runInFrame(childFrame(frame, { enclosure }), fn);
  }

  /** Whether code here keeps a connection while it waits for another. */
  get holding(): boolean {
    return this.#live?.transaction.borrower.holding || (this.outer?.holding ?? false);
  }

  /** Tells it of a scope that was opened directly inside. The first is the ORM's own. */
  opened(scope: Scope): void {
    this.#scope ??= scope;
  }

  /** The scope for a statement from a client that is in `own`, or in none. */
  scopeFor(own: Scope | undefined): Scope | undefined {
    const scope = this.#live;
    if (own && scope?.isWithin(own)) return scope;
    return this.outer ? this.outer.scopeFor(own) : own;
  }

  get #live(): Scope | undefined {
    return this.#scope?.hasEnded ? undefined : this.#scope;
  }
}
