import type { QueryResult } from 'pg';
import { currentFrame, type Frame } from '../context/frame';
import { resolving, Unresolved } from '../context/unresolved';
import { ConnectsToError, ReadOnlyError, UnsupportedQueryError } from '../errors';
import type { Listener } from '../postgres/connection';
import { hideRows } from '../postgres/hide-rows';
import { Request } from '../postgres/request';
import { describeStatement, isPlainRead, type Statement } from '../sql/statement';
import { needsWriter } from '../routing/auto';
import { Borrower } from '../routing/borrower';
import { committing, mayWrite } from '../sessions/commits';
import { Enclosure } from '../transactions/stack';
import { observed } from '../execution/events';
import { copiesIn, following } from '../routing/following';
import { OwnScopes } from '../transactions/client-transactions';
import { forReading, type Route } from '../routing/route';
import type { Hints, Router, Situation } from '../routing/router';
import type { Scope } from '../transactions/node';
import { commentOf } from '../routing/sql-comment';

/**
 * What an adapter hands out in place of a connection. It routes each statement by itself, borrows
 * real connections only as it needs them, and turns `BEGIN` and its kin into scopes.
 */
export class Lease {
  readonly #router: Router;
  readonly #origin: Frame | undefined;
  readonly #route: Route | undefined;
  readonly #borrower = new Borrower();
  readonly #own = new OwnScopes(this.#borrower);
  /** Present while a statement has the floor. */
  #backlog: (() => void)[] | undefined;
  #streams: Request[] | undefined;
  #released = false;

  /** With a `route`, everything goes to that one database, whatever the context. */
  constructor(router: Router, route?: Route) {
    this.#router = router;
    this.#origin = currentFrame();
    this.#route = route;
  }

  /** The transaction or savepoint that a statement would run in now. */
  get scope(): Scope | undefined {
    return this.#scopeIn(currentFrame());
  }

  /** Hears what the server sends unasked on the connections that it borrows from now on. */
  listen(listener: Listener): void {
    this.#borrower.listener = listener;
  }

  /** What would bear on a statement that it sent now. */
  get situation(): Situation {
    const frame = currentFrame();
    return this.#situationIn(frame, this.#scopeIn(frame));
  }

  routeOf(statement: Statement, hints?: Hints, situation = this.situation): Route {
    return this.#route ?? this.#router.route(statement, situation, hints);
  }

  /** Statements run in the order of their calls, awaited or not. */
  async query(request: Request, hints?: Hints): Promise<QueryResult> {
    if (this.#released) throw released();
    if (request.stream) (this.#streams ??= []).push(request);
    const floor = this.#takeFloor();
    if (floor) await floor;
    let hasFloor = true;
    try {
      const { control, starts } = request.statement;
      if (starts) return await this.#runEach(request, starts, hints);
      let result: Promise<QueryResult> | undefined;
      // It keeps the floor until it has a route, or a ROLLBACK could pass it.
      while (!result) {
        try {
          result = this.#run(request, hints);
        } catch (error) {
          if (!(error instanceof Unresolved)) throw error;
          await error.answered;
        }
      }
      // A transaction keeps its own order, in which a later statement may have to go first.
      if (!control && this.scope) {
        hasFloor = false;
        this.#passFloor();
      }
      return await result;
    } finally {
      if (hasFloor) this.#passFloor();
    }
  }

  /** Lets what was sent finish, rolls back what is still open, and gives every connection back. */
  release(discard = false): Promise<void> | undefined {
    if (this.#released) return undefined;
    this.#released = true;
    if (discard) this.#borrower.destroy();
    for (const request of this.#streams ?? []) request.abandon();
    if (this.#backlog || this.#own.innermost) return this.#finish();
    this.#borrower.close();
    return undefined;
  }

  async #finish(): Promise<void> {
    await this.#takeFloor();
    await this.#own.rollback();
    this.#borrower.close();
  }

  #run(request: Request, hints: Hints | undefined): Promise<QueryResult> {
    const frame = currentFrame();
    const scope = this.#scopeIn(frame);
    const { statement } = request;
    if (statement.control) return this.#own.steer(statement.control, scope, frame);
    scope?.checkOpen();
    const situation = this.#situationIn(frame, scope);
    const { text } = request;
    const route = this.#address(request, hints, situation);
    const reroute =
      route.keys &&
      ((): Route => this.#address(Object.assign(request, { text }), hints, situation));
    request.signal = frame?.signal;
    const holding = Enclosure.of(frame)?.holding ?? false;
    let result: Promise<QueryResult>;
    if (scope) result = scope.run(route, request, holding, reroute);
    else if (!reroute) result = this.#runAlone(route, request, holding, frame);
    else {
      const send = (to: Route): Promise<QueryResult> => this.#runAlone(to, request, holding, frame);
      result = following(route, { request, reroute, send });
    }
    return observed(route, request, result);
  }

  /** Finds a request's route, and fits its text to it. */
  #address(request: Request, hints: Hints | undefined, situation: Situation): Route {
    const route = this.routeOf(request.statement, hints, situation);
    request.schema = route.databases.schema;
    if (this.#router.render) request.text = this.#router.render(route, request.text);
    const hidden = copiesIn(situation.frame, route)?.hiddenAt(route.home.location);
    if (hidden) request.text = hideRows(request.text, hidden);
    // pg takes one text for each name.
    if (route.databases.first.config.sqlComments && !request.options?.name)
      request.text += commentOf(route);
    return route;
  }

  /** Outside a transaction, the role `auto` tries a replica first, and a write commits at once. */
  #runAlone(route: Route, request: Request, holding: boolean, frame?: Frame): Promise<QueryResult> {
    const { statement } = request;
    const splits =
      route.reads &&
      isPlainRead(statement) &&
      frame?.intent !== 'write' &&
      !this.#borrower.hasState;
    const reading = splits && forReading(route);
    if (!reading) {
      return mayWrite(statement, route.readOnly !== undefined)
        ? this.#write(route, request, holding)
        : this.#borrower.run(route, request, holding);
    }
    return this.#borrower.run(reading, request, holding).catch((error: unknown) => {
      if (!needsWriter(request, error)) throw error;
      return error instanceof ReadOnlyError && !route.readOnly
        ? this.#write(route, request, holding)
        : this.#borrower.run(route, request, holding);
    });
  }

  #write(route: Route, request: Request, holding: boolean): Promise<QueryResult> {
    const { marksSession, marksTransaction, opaque, write } = request.statement;
    const changedSettings = marksSession || marksTransaction || this.#borrower.hasState;
    const result = this.#borrower.run(route, request, holding);
    return committing([route], changedSettings, result, opaque && write !== undefined);
  }

  // pg answers a text of several statements with a list of results.
  async #runEach(
    { text, values, options }: Request,
    starts: number[],
    hints?: Hints,
  ): Promise<QueryResult> {
    if (values?.length) {
      throw new UnsupportedQueryError(
        'Several statements cannot share parameters. Send each alone.',
      );
    }
    const results: QueryResult[] = [];
    const send = (part: string): Promise<QueryResult> =>
      resolving(() => this.#run(new Request(part, undefined, options), hints));
    // As on a server, the parts outside any BEGIN share a transaction of their own.
    let implicit = false;
    try {
      for (const [index, start] of starts.entries()) {
        const part = text.slice(start, starts[index + 1]);
        if (describeStatement(part).control?.action === 'begin') implicit = false;
        else if (!this.#own.innermost) implicit = Boolean(await send('BEGIN'));
        results.push(await send(part));
      }
      if (implicit) await send('COMMIT');
    } catch (error) {
      if (implicit) await send('ROLLBACK');
      throw error;
    }
    return results as unknown as QueryResult;
  }

  #scopeIn(frame: Frame | undefined): Scope | undefined {
    const own = this.#own.innermost;
    const enclosure = Enclosure.of(frame);
    return enclosure ? enclosure.scopeFor(own) : own;
  }

  #situationIn(frame: Frame | undefined, scope: Scope | undefined): Situation {
    const { session } = this.#borrower;
    return { frame, origin: this.#origin, transaction: scope?.transaction, session };
  }

  #takeFloor(): Promise<void> | undefined {
    const backlog = this.#backlog;
    if (backlog) return new Promise((resolve) => backlog.push(resolve));
    this.#backlog = [];
    return undefined;
  }

  #passFloor(): void {
    const next = this.#backlog?.shift();
    if (next) next();
    else this.#backlog = undefined;
  }
}

/** For SQL that is sent with no client of its own, which no later `COMMIT` could reach. */
export function checkStandsAlone(sql: unknown): void {
  if (typeof sql !== 'string' || !describeStatement(sql).leavesOpen) return;
  throw new UnsupportedQueryError(
    'BEGIN needs a client of its own. Use transaction(fn), or send it through pool.connect() or a query runner.',
  );
}

function released(): ConnectsToError {
  return new ConnectsToError(
    'RELEASED',
    'This client has been released. Ask the pool for another.',
  );
}
