import type { Connection as Wire } from 'pg';
import { unsubmit } from './parsed-names';

/** pg's protocol for anything that it can send: a query, a cursor, a stream, a copy. */
export interface Submittable {
  readonly name?: string;
  readonly text?: string;
  readonly _result?: unknown;
  submit(wire: Wire): Error | null | void;
  handleError(error: Error, wire?: Wire): void;
  handleReadyForQuery(wire: Wire): void;
  handleCommandComplete(message: unknown, wire: Wire): void;
  handleRowDescription(message: unknown): void;
  handleDataRow(message: unknown): void;
  handlePortalSuspended(wire: Wire): void;
  handleEmptyQuery(wire: Wire): void;
  handleCopyInResponse(wire: Wire): void;
  handleCopyData(message: unknown, wire: Wire): void;
}

/**
 * One query, and the statements that go ahead of it in the same round trip and the same
 * transaction. Their answers are dropped, so the query sees only its own.
 */
export class Exchange {
  /** Set when pg refused the query and sent nothing, so that no answer will come. */
  refused = false;
  readonly #query: Submittable;
  readonly #prelude: readonly string[];
  readonly #explain: (error: Error) => Error;
  #unanswered: number;

  constructor(query: Submittable, prelude: readonly string[], explain: (error: Error) => Error) {
    this.#query = query;
    this.#prelude = prelude;
    this.#explain = explain;
    this.#unanswered = prelude.length;
  }

  // pg records a named statement as prepared at any ParseComplete, the prelude's included.
  get name(): string | undefined {
    return this.#unanswered > 0 ? undefined : this.#query.name;
  }

  get text(): string | undefined {
    return this.#query.text;
  }

  get _result(): unknown {
    return this.#query._result;
  }

  submit(wire: Wire): Error | null | void {
    wire.stream.cork();
    try {
      // With no Sync between them, the server keeps these and the query in one transaction.
      for (const text of this.#prelude) {
        wire.parse({ name: '', text, types: [] }, true);
        wire.bind({}, true);
        wire.execute({}, true);
      }
      const error = this.#query.submit(wire);
      this.refused = error instanceof Error;
      return error;
    } finally {
      wire.stream.uncork();
    }
  }

  handleCommandComplete(message: unknown, wire: Wire): void {
    if (this.#unanswered > 0) this.#unanswered--;
    else this.#query.handleCommandComplete(message, wire);
  }

  handleDataRow(message: unknown): void {
    if (this.#unanswered === 0) this.#query.handleDataRow(message);
  }

  handleError(error: Error, wire: Wire): void {
    // After an error in the prelude, the server skips the query's Parse, and pg cannot see its name.
    if (this.#unanswered > 0 && this.#query.name) unsubmit(wire, this.#query.name);
    this.#query.handleError(this.#explain(error), wire);
  }

  handleReadyForQuery(wire: Wire): void {
    this.#query.handleReadyForQuery(wire);
  }

  handleRowDescription(message: unknown): void {
    this.#query.handleRowDescription(message);
  }

  handlePortalSuspended(wire: Wire): void {
    this.#query.handlePortalSuspended(wire);
  }

  handleEmptyQuery(wire: Wire): void {
    this.#query.handleEmptyQuery(wire);
  }

  handleCopyInResponse(wire: Wire): void {
    this.#query.handleCopyInResponse(wire);
  }

  handleCopyData(message: unknown, wire: Wire): void {
    this.#query.handleCopyData(message, wire);
  }
}
