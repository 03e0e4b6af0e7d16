import type { QueryResult } from 'pg';
import type { Choices } from '../context/choices';
import { currentFrame, type Frame } from '../context/frame';
import { ConnectsToError, UnsupportedQueryError } from '../errors';
import { ClientConnections } from '../execution/client-connections';
import { publishQuery } from '../execution/events';
import { execute } from '../execution/execute';
import type { Plan } from '../execution/plan';
import { channels } from '../pool/events';
import type { Listener, Request } from '../postgres/request';
import type { Stream } from '../postgres/stream';
import type { RouteContext } from '../routing/context';
import { callSiteFor } from '../routing/rehearsal';
import type { Route } from '../routing/route';
import type { Hints } from '../routing/router';
import type { Statement } from '../sql/statement';
import { ClientTransactions } from '../transactions/client-transactions';
import type { TransactionNode } from '../transactions/node';
import { warnOfOuterClient } from '../transactions/outer-client';
import { TransactionStack } from '../transactions/stack';
import type { Driver } from './driver';
import { rehearseState } from './rehearsed-state';
import { runScript } from './script';
import { checkStandsAlone, SessionState } from './session-state';

/** A statement's result and route. */
export interface Executed {
  readonly result: QueryResult;
  /** Missing for `BEGIN` and its kin, which are not sent by themselves. */
  readonly route: Route | undefined;
}

export interface ClientOptions {
  /** Every statement goes to this one database, whatever the context. */
  readonly route?: Route | undefined;
  /** Whether the client takes one statement, and then releases itself. */
  readonly isOneShot?: boolean;
}

/**
 * What an adapter hands out in place of a connection. It keeps its statements in order, has each
 * routed and executed, and checks out a real connection only while it needs one.
 */
export class Client {
  readonly #driver: Driver;
  readonly #origin: Choices | undefined;
  readonly #route: Route | undefined;
  readonly #connections = new ClientConnections();
  readonly #isOneShot: boolean;
  #transactions: ClientTransactions | undefined;
  #state: SessionState | undefined;
  /** The statements that wait for an earlier one. Present while that one holds the mutex. */
  #waiting: (() => void)[] | undefined;
  #streams: Set<Stream> | undefined;
  #isReleased = false;

  constructor(driver: Driver, { route, isOneShot = false }: ClientOptions = {}) {
    this.#isOneShot = isOneShot;
    this.#driver = driver;
    this.#origin = currentFrame()?.choices;
    this.#route = route;
  }

  /** The transaction or savepoint that a statement would run in now. */
  get node(): TransactionNode | undefined {
    return this.#nodeIn(currentFrame());
  }

  /** The context that would route a statement sent now. */
  get context(): RouteContext {
    const frame = currentFrame();
    return this.#contextIn(frame, this.#nodeIn(frame));
  }

  /** Listens for notices and notifications on the connections that it checks out from now on. */
  listen(listener: Listener): void {
    this.#connections.listener = listener;
  }

  /** The route that a statement would take now. */
  async routeOf(statement: Statement, hints?: Hints): Promise<Route> {
    return this.#route ?? (await this.#driver.router.resolve(statement, this.context, hints));
  }

  /**
   * Routes and executes a statement. Statements run in the order of their calls, awaited or not.
   */
  query(request: Request, hints?: Hints): Promise<Executed> {
    if (this.#isReleased) return Promise.reject(released());
    if (request.stream) (this.#streams ??= new Set()).add(request.stream);
    const site = callSiteFor(this.#driver.router.topology);
    if (site) return site.run(() => this.#run(request, hints, 'in turn'));
    return this.#run(request, hints, 'in turn');
  }

  /** Lets what was sent finish, rolls back what is still open, and checks every connection in. */
  release({ destroy = false } = {}): Promise<void> | undefined {
    if (this.#isReleased) return undefined;
    this.#isReleased = true;
    if (destroy) this.#connections.destroy();
    for (const stream of this.#streams ?? []) stream.abandon();
    if (this.#waiting || this.#transactions?.innermost) return this.#finish();
    this.#connections.close();
    return undefined;
  }

  async #finish(): Promise<void> {
    await this.#lock();
    await this.#transactions?.rollback();
    this.#connections.close();
  }

  /** The parts of a script run `at once`, since the script holds the mutex. */
  async #run(
    request: Request,
    hints: Hints | undefined,
    when: 'in turn' | 'at once',
  ): Promise<Executed> {
    let isLocked = when === 'in turn';
    const turn = isLocked && this.#lock();
    if (turn) await turn;
    try {
      const { statement } = request;
      if (this.#isOneShot && isLocked && (statement.leavesOpen || statement.keepsLock))
        checkStandsAlone(statement);
      if (statement.parts) return await this.#runScript(request, hints);
      const frame = currentFrame();
      const node = this.#nodeIn(frame);
      const { router, render, standIns } = this.#driver;
      const standIn = standIns.find?.(frame?.session);
      if (statement.control) {
        if (request.stream?.isIncremental) throw streamSteers();
        this.#transactions ??= new ClientTransactions(this.#connections);
        const result = await this.#transactions.apply(statement.control, { node, frame, standIn });
        request.stream?.answerUnsent(result.command);
        return { result, route: undefined };
      }

      // The statement keeps the mutex until it has a route, or a ROLLBACK could overtake it.
      node?.checkOpen();
      if (node) warnOfOuterClient(frame, node);
      const context = this.#contextIn(frame, node);
      const found = this.#route ?? router.resolve(statement, context, hints);
      const route = found instanceof Promise ? await found : found;
      const foreign =
        node?.transaction.connections === this.#connections ? undefined : node?.transaction;
      if (foreign ?? this.#state)
        (this.#state ??= new SessionState(this.#connections)).check(statement, route, foreign);
      if (route.side) rehearseState(node ? [this, node.transaction] : [this], route, request);

      const plan: Plan = {
        route,
        source: node?.sourceWith(standIn) ?? standIn ?? this.#connections,
        holding: TransactionStack.of(frame)?.isHolding ?? false,
        render,
        reroute:
          route.keys && !this.#route
            ? (from) => router.reroute(from, statement, context, hints)
            : undefined,
      };
      const signed = frame?.signal ? { ...request, signal: frame.signal } : request;
      const began = channels.query.hasSubscribers ? performance.now() : undefined;
      const executing = node ? node.execute(signed, plan) : execute(signed, plan);
      // A transaction keeps its own order, in which a later statement may have to go first.
      if (node && isLocked) {
        isLocked = false;
        this.#unlock();
      }
      const outcome = await executing;
      if (began !== undefined) publishQuery(outcome, performance.now() - began);
      if (outcome.error) throw outcome.error;
      if (foreign) this.#state?.record(outcome.statement, outcome.route, foreign);
      return { result: outcome.result as QueryResult, route: outcome.route };
    } finally {
      if (request.stream) this.#streams?.delete(request.stream);
      if (isLocked) this.#unlock();
      if (this.#isOneShot && when === 'in turn') void this.release();
    }
  }

  #runScript(request: Request, hints: Hints | undefined): Promise<Executed> {
    const { router, standIns } = this.#driver;
    const { statement } = request;
    return runScript(request, {
      run: (part) => this.#run(part, hints, 'at once'),
      inTransaction: () => this.#transactions?.innermost !== undefined,
      classOf: (part) => (this.#route ? 'one' : router.classOf(part, hints)),
      // After an error in a script that was sent whole, the transaction's state is unknown. That is
      // safe only for a client that ends with the script.
      routeOfWhole: () =>
        this.#isOneShot && !this.node && !standIns.find
          ? this.routeOf(statement, hints)
          : undefined,
    });
  }

  #nodeIn(frame: Frame | undefined): TransactionNode | undefined {
    const own = this.#transactions?.innermost;
    const stack = TransactionStack.of(frame);
    return stack ? stack.nodeFor(own) : own;
  }

  #contextIn(frame: Frame | undefined, node: TransactionNode | undefined): RouteContext {
    const { stateRoute } = this.#connections;
    return { frame, origin: this.#origin, transaction: node?.transaction, stateRoute };
  }

  #lock(): Promise<void> | undefined {
    const waiting = this.#waiting;
    if (waiting) return new Promise((resolve) => waiting.push(resolve));
    this.#waiting = [];
    return undefined;
  }

  #unlock(): void {
    const next = this.#waiting?.shift();
    if (next) next();
    else this.#waiting = undefined;
  }
}

function released(): ConnectsToError {
  return new ConnectsToError(
    'RELEASED',
    'This client has been released. Ask the pool for another.',
  );
}

function streamSteers(): UnsupportedQueryError {
  return new UnsupportedQueryError(
    'A cursor or a stream cannot steer a transaction. Send the statement as a string.',
  );
}
