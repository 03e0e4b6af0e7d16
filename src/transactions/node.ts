import type { QueryResult } from 'pg';
import { awaitInFrame, type Frame } from '../context/frame';
import { ConnectsToError } from '../errors';
import { Request } from '../postgres/request';
import type { TransactionModes } from '../sql/transaction-control';
import { following } from '../routing/following';
import { refusal, type Route } from '../routing/route';
import { READ_ONLY_TRANSACTION, type Transaction } from './transaction';
import { Turns } from './queue';

interface Callback {
  readonly scope: Scope;
  readonly frame: Frame | undefined;
  readonly fn: () => unknown;
}

let savepointsMade = 0;

/** A transaction, or a savepoint in one. Nothing is sent for it until it runs a statement. */
export class Scope {
  readonly transaction: Transaction;
  readonly parent: Scope | undefined;
  /** From `committing` on it takes no new statement, but those that it has taken still run. */
  state: 'open' | 'committing' | 'committed' | 'rolled back' = 'open';
  readonly #turns: Turns;
  readonly #savepoints: readonly string[];
  /** Streams that are open in it, at any depth. */
  readonly #streams = new Set<Request>();
  /** Shared by the whole tree, in the order given. */
  readonly #callbacks: Callback[];
  #readOnly: boolean;
  #used = false;

  constructor(within: Transaction | Scope) {
    const parent = within instanceof Scope ? within : undefined;
    this.parent = parent;
    this.transaction = parent ? parent.transaction : (within as Transaction);
    this.#readOnly = parent ? parent.#readOnly : false;
    this.#turns = parent ? parent.#turns : new Turns();
    this.#callbacks = parent ? parent.#callbacks : [];
    this.#savepoints = parent ? [...parent.#savepoints, `connects_to_${++savepointsMade}`] : [];
  }

  get hasEnded(): boolean {
    return this.state === 'committed' || this.state === 'rolled back';
  }

  isWithin(other: object): boolean {
    return this === other || (this.parent?.isWithin(other) ?? false);
  }

  nest(modes: TransactionModes): Scope {
    this.checkOpen();
    const scope = new Scope(this);
    scope.set(modes);
    return scope;
  }

  set(modes: TransactionModes): void {
    this.transaction.adopt(modes, !this.parent);
    this.#readOnly ||= modes.readOnly === true;
  }

  /** `SET TRANSACTION`. Once the transaction has begun, only its server knows if that is too late. */
  async setOnServer(modes: TransactionModes): Promise<void> {
    const route = this.transaction.lastRoute;
    if (route && !this.parent && modes.isolation) {
      const sql = `SET TRANSACTION ISOLATION LEVEL ${modes.isolation}`;
      await this.run(route, new Request(sql), true);
      this.transaction.isolation = modes.isolation;
    }
    this.set(modes);
  }

  checkOpen(): void {
    if (this.state !== 'open') throw ended();
    this.#checkAlive();
  }

  async run(
    route: Route,
    request: Request,
    holding: boolean,
    reroute?: () => Route,
  ): Promise<QueryResult> {
    const { statement, stream } = request;
    if (statement.write && this.#readOnly) throw refusal(statement, route, READ_ONLY_TRANSACTION);
    const turns = this.#turns;
    turns.patienceMs = route.home.first.config.checkoutTimeout * 1000;
    this.#use(stream && request);
    try {
      const waited = turns.take({ scope: this, streams: stream !== undefined });
      if (waited) await waited;
      try {
        this.#checkAlive();
        turns.active = this;
        const { transaction } = this;
        if (!reroute) return await transaction.run(route, request, this.#savepoints, holding);
        // Within its turn, so that no later statement passes it while it waits.
        const send = (to: Route): Promise<QueryResult> =>
          transaction.run(to, request, this.#savepoints, holding);
        return await following(route, { request, reroute, send, transaction });
      } finally {
        turns.end();
      }
    } finally {
      if (stream) this.#forget(request);
    }
  }

  /** If it throws, the scope has been rolled back. */
  async commit(): Promise<void> {
    this.checkOpen();
    this.state = 'committing';
    const savepoint = this.#savepoints.at(-1);
    try {
      if (this.#used) await this.#turns.take({ scope: this });
      try {
        this.#checkAlive();
        if (this.#used)
          await (savepoint ? this.transaction.release(savepoint) : this.transaction.commit());
        this.state = 'committed';
        this.#leave();
      } finally {
        if (this.#used) this.#turns.end();
      }
    } catch (error) {
      await this.rollback();
      throw error;
    }
  }

  /** Never throws, and does nothing to a scope that has ended. */
  async rollback(): Promise<void> {
    if (this.hasEnded) return;
    this.state = 'rolled back';
    if (!this.#used) return;
    for (const request of this.#streams) request.abandon();
    await this.#turns.take({ scope: this, urgent: true });
    const savepoint = this.#savepoints.at(-1);
    await (savepoint ? this.transaction.rollbackTo(savepoint) : this.transaction.rollback());
    this.#leave();
    this.#turns.end();
  }

  afterCommit(frame: Frame | undefined, fn: () => unknown): void {
    this.checkOpen();
    this.#callbacks.push({ scope: this, frame, fn });
  }

  /** For the outermost scope, once it has ended. One callback's failure does not stop the others. */
  runCallbacks(outside: (frame: Frame | undefined) => Frame): Promise<void> | undefined {
    if (this.parent || this.#callbacks.length === 0) return undefined;
    const due = this.#callbacks.splice(0).filter(({ scope }) => scope.#isCommitted);
    return (async () => {
      const errors: unknown[] = [];
      for (const { frame, fn } of due) {
        await awaitInFrame(outside(frame), fn).catch((error: unknown) => errors.push(error));
      }
      if (errors.length > 0) throw callbackFailed(errors);
    })();
  }

  get #isCommitted(): boolean {
    return this.state === 'committed' && (!this.parent || this.parent.#isCommitted);
  }

  #checkAlive(): void {
    if (this.hasEnded) throw ended();
    if (this.parent) this.parent.#checkAlive();
  }

  #use(stream: Request | undefined): void {
    this.#used = true;
    if (stream) this.#streams.add(stream);
    if (this.parent) this.parent.#use(stream);
  }

  #forget(stream: Request): void {
    this.#streams.delete(stream);
    if (this.parent) this.parent.#forget(stream);
  }

  #leave(): void {
    if (this.#turns.active?.isWithin(this)) this.#turns.active = this.parent;
  }
}

function callbackFailed(errors: unknown[]): ConnectsToError {
  const [first] = errors;
  return new ConnectsToError(
    'AFTER_COMMIT_FAILED',
    `The transaction was committed, and then an afterCommit callback failed: ${first instanceof Error ? first.message : 'see cause'}. Do not repeat the transaction.`,
    { cause: errors.length > 1 ? new AggregateError(errors) : first },
  );
}

function ended(): ConnectsToError {
  return new ConnectsToError(
    'TRANSACTION_CLOSED',
    'A query was made in a transaction that has ended. Await it inside the transaction, or start it in afterCommit.',
  );
}
