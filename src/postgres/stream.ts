import { Readable } from 'node:stream';
import { Connection as Wire } from 'pg';
import { CannedServer } from './canned-server';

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

/** The parts of pg-cursor that decide whether it receives an error, and whether it can close. */
interface Cursor {
  readonly text?: string;
  readonly values?: unknown[] | null;
  state?: string;
  connection?: unknown;
  close?: (...args: unknown[]) => unknown;
}

type Closed = (error?: Error) => void;

/**
 * A caller's cursor, query stream or copy. It learns of its end only from `end`, when its statement
 * has committed and the session knows of that. pg would tell it as soon as the server had answered.
 */
export class Stream {
  readonly submittable: Submittable;
  /** The SQL as its caller wrote it. */
  readonly text: string | undefined;
  /** Whether its reader has closed it, or its client has ended. It is then never sent. */
  isClosed = false;
  readonly #cursor: Cursor;
  #isClosedByReader = false;
  #hasFailed = false;
  #interrupt: (() => void) | undefined;
  #answeredOn: Wire | undefined;
  /** Whether it has been sent, and has something to commit. */
  #isWriting = false;
  /** The callbacks that wait for `end`. Undefined once it has been called. */
  #waiting: Closed[] | undefined = [];

  constructor(submittable: Submittable & { readonly cursor?: Cursor }) {
    this.submittable = submittable;
    const cursor: Cursor = (this.#cursor = submittable.cursor ?? submittable);
    this.text = cursor.text;
    const close = cursor.close?.bind(cursor);
    if (close) cursor.close = (done): unknown => this.#close(close, done as Closed | undefined);
  }

  get values(): unknown[] | undefined {
    return this.#cursor.values ?? undefined;
  }

  /** Whether its caller reads or writes it piece by piece, unlike a `Query` object. */
  get isIncremental(): boolean {
    return 'read' in this.submittable || 'write' in this.submittable;
  }

  /** Makes it send the text to which a tracing agent has added its comment. */
  rewrite(text: string): void {
    if (text !== this.#cursor.text) Reflect.set(this.#cursor, 'text', text);
  }

  /** Ends a stream that nobody will read, which would hold its connection for ever. */
  abandon(): void {
    if (this.isClosed || !this.isIncremental) return;
    this.isClosed = true;
    this.#interrupt?.();
  }

  /** The connection supplies `interrupt`, which applies until the stream has `stopped`. */
  started(interrupt: () => void, { mayWrite }: { readonly mayWrite: boolean }): void {
    this.#interrupt = interrupt;
    this.#isWriting = mayWrite;
    if (mayWrite) this.#holdBackLastChunk();
  }

  stopped(): void {
    this.#interrupt = undefined;
  }

  answered(wire: Wire): void {
    this.#answeredOn = wire;
  }

  /** Answers in a server's place, for a statement that is not sent. What it writes in reply goes nowhere. */
  answerUnsent(command: string): void {
    const wire = new Wire({ stream: new CannedServer() as never });
    this.submittable.handleCommandComplete({ name: 'commandComplete', text: command }, wire);
    this.answered(wire);
  }

  fail(error: Error, wire?: Wire): void {
    if (this.#hasFailed) return;
    this.#hasFailed = true;
    const cursor = this.#cursor;
    // A cursor that has all its rows ignores errors, so a failed commit would leave its reader waiting.
    if (cursor.state === 'done' && !this.#isClosedByReader) cursor.state = 'initialized';
    this.submittable.handleError(error, wire);
  }

  /** To close, a cursor that failed waits for a ReadyForQuery that has passed, or will never come. */
  detach(): void {
    if (this.#cursor.connection) this.#cursor.connection = null;
  }

  end(error: Error | undefined): void {
    const waiting = this.#waiting ?? [];
    this.#waiting = undefined;
    for (const resume of waiting) resume(error);
    const wire = this.#answeredOn;
    if (wire && (!error || this.#isClosedByReader))
      return this.submittable.handleReadyForQuery(wire);
    if (!error || this.#isClosedByReader) return;
    this.detach();
    this.fail(error);
  }

  /** A cursor that is closed early still commits what it has written. One that is closed before it is sent does not remember that. */
  #close(close: NonNullable<Cursor['close']>, done: Closed | undefined): unknown {
    this.isClosed = this.#isClosedByReader = true;
    const waiting = this.#isWriting && !this.#hasFailed ? this.#waiting : undefined;
    if (!waiting) return done ? close(done) : close();
    const closed = new Promise<void>((resolve, reject) => {
      waiting.push((error) => (error ? reject(error) : resolve()));
      close(() => {});
    });
    if (!done) return closed;
    closed.then(
      () => process.nextTick(done),
      (error: Error) => process.nextTick(done, error),
    );
    return undefined;
  }

  /** `COPY TO` reads the socket by itself, and would end with its last row. */
  #holdBackLastChunk(): void {
    const readable: object = this.submittable;
    if (!(readable instanceof Readable) || readable !== this.#cursor) return;
    const push = readable.push.bind(readable);
    readable.push = (chunk: unknown, encoding?: BufferEncoding): boolean => {
      if (chunk !== null || !this.#waiting) return push(chunk, encoding);
      this.#waiting.push((error) => error ?? push(null));
      return false;
    };
  }
}
