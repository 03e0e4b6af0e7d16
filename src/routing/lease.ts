import type { QueryResult } from 'pg';
import { currentFrame, type Frame } from '../context/frame';
import { Unresolved } from '../context/placement';
import { ConnectsToError, quoteName, ReadOnlyError, UnsupportedQueryError } from '../errors';
import type { Listener } from '../postgres/connection';
import { Request } from '../postgres/request';
import { describeStatement, type Statement } from '../postgres/statement';
import type { Control } from '../postgres/transaction-control';
import { isPlainRead, needsWriter } from './auto';
import { Borrower } from './borrower';
import { committing, mayWrite } from './commits';
import { Enclosure } from './enclosure';
import { commentOf, observed } from './events';
import { forReading, type Route } from './route';
import type { Hints, Router, Situation } from './router';
import { Scope } from './scope';
import { Transaction } from './transaction';

/**
 * What an adapter hands out in place of a connection. It routes each statement by itself, borrows
 * real connections only as it needs them, and turns `BEGIN` and its kin into scopes.
 */
export class Lease {
  readonly #router: Router;
  readonly #origin: Frame | undefined;
  readonly #route: Route | undefined;
  readonly #borrower = new Borrower();
  /** What its own `BEGIN` and `SAVEPOINT` statements opened, outermost first. */
  readonly #opened: { scope: Scope; name?: string }[] = [];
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
      const result = this.#run(request, hints);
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
    if (this.#backlog || this.#opened.length > 0) return this.#finish();
    this.#borrower.close();
    return undefined;
  }

  async #finish(): Promise<void> {
    await this.#takeFloor();
    await this.#opened.splice(0)[0]?.scope.rollback();
    this.#borrower.close();
  }

  #run(request: Request, hints: Hints | undefined): Promise<QueryResult> {
    const frame = currentFrame();
    const scope = this.#scopeIn(frame);
    const { statement } = request;
    if (statement.control) return this.#steer(statement.control, scope, frame);
    scope?.checkOpen();
    let route: Route;
    try {
      route = this.routeOf(statement, hints, this.#situationIn(frame, scope));
    } catch (error) {
      if (!(error instanceof Unresolved)) throw error;
      return error.answered.then(() => this.#run(request, hints));
    }
    if (this.#router.render) request.text = this.#router.render(route, request.text);
    // pg takes one text for each name.
    if (route.databases.first.config.sqlComments && !request.options?.name)
      request.text += commentOf(route);
    request.signal = frame?.signal;
    const holding = Enclosure.of(frame)?.holding ?? false;
    if (scope) return observed(route, request, scope.run(route, request, holding));

    const onWriter = (writes: boolean): Promise<QueryResult> => {
      const changedSettings =
        statement.marksSession || statement.marksTransaction || this.#borrower.hasState;
      const result = this.#borrower.run(route, request, holding);
      return writes
        ? committing(
            [route],
            changedSettings,
            result,
            statement.opaque && statement.write !== undefined,
          )
        : result;
    };
    const splits =
      route.reads &&
      isPlainRead(statement) &&
      frame?.intent !== 'write' &&
      !this.#borrower.hasState;
    const reading = splits && forReading(route);
    if (!reading)
      return observed(route, request, onWriter(mayWrite(statement, route.readOnly !== undefined)));
    const result = this.#borrower.run(reading, request, holding).catch((error: unknown) => {
      if (!needsWriter(request, error)) throw error;
      return onWriter(error instanceof ReadOnlyError && !route.readOnly);
    });
    return observed(route, request, result);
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
      this.#run(new Request(part, undefined, options), hints);
    // As on a server, the parts outside any BEGIN share a transaction of their own.
    let implicit = false;
    try {
      for (const [index, start] of starts.entries()) {
        const part = text.slice(start, starts[index + 1]);
        if (describeStatement(part).control?.action === 'begin') implicit = false;
        else if (this.#opened.length === 0) implicit = Boolean(await send('BEGIN'));
        results.push(await send(part));
      }
      if (implicit) await send('COMMIT');
    } catch (error) {
      if (implicit) await send('ROLLBACK');
      throw error;
    }
    return results as unknown as QueryResult;
  }

  async #steer(control: Control, scope: Scope | undefined, frame?: Frame): Promise<QueryResult> {
    const opened = this.#opened;
    const open = (inner: Scope, name?: string): void => {
      opened.push({ scope: inner, name });
      Enclosure.of(frame)?.opened(inner);
    };
    const commitFrom = async (at: number): Promise<void> => {
      for (const entry of opened.slice(at).reverse()) await entry.scope.commit();
    };

    const command = control.action.replace(' to', '').toUpperCase();
    const answer = { command, rowCount: null, oid: 0, rows: [], fields: [] };
    // Reads that an ORM wraps by itself need no transaction, and outside one they can go again.
    if (frame?.intent === 'read') return answer;

    switch (control.action) {
      case 'begin':
        // As on a server, a second BEGIN changes nothing.
        if (opened.length > 0) break;
        open(
          scope?.nest(control.modes) ??
            new Scope(new Transaction(this.#borrower, control.modes, frame)),
        );
        break;
      case 'set':
        await scope?.setOnServer(control.modes);
        break;
      case 'savepoint':
        if (!scope)
          throw new UnsupportedQueryError('SAVEPOINT needs a transaction. Send BEGIN first.');
        open(scope.nest({}), control.name);
        break;
      case 'release': {
        const at = this.#savepoint(control.name);
        await commitFrom(at);
        opened.length = at;
        break;
      }
      case 'rollback to': {
        const undone = opened.splice(this.#savepoint(control.name))[0]?.scope as Scope;
        await undone.rollback();
        // The savepoint stays. It is made again only if something more is sent.
        opened.push({ scope: new Scope(undone.parent as Scope), name: control.name });
        break;
      }
      case 'commit':
        try {
          await commitFrom(0);
        } finally {
          await opened.splice(0)[0]?.scope.rollback();
        }
        break;
      case 'rollback':
        await opened.splice(0)[0]?.scope.rollback();
        break;
      case 'unsupported':
        throw new UnsupportedQueryError(
          'This transaction statement cannot be routed. Use BEGIN, COMMIT, ROLLBACK, savepoints and SET TRANSACTION, without AND CHAIN or PREPARE TRANSACTION.',
        );
    }
    return answer;
  }

  #savepoint(name: string): number {
    const at = this.#opened.findLastIndex((entry) => entry.name === name);
    if (at >= 0) return at;
    throw new UnsupportedQueryError(`This client has no savepoint ${quoteName(name)}.`);
  }

  #scopeIn(frame: Frame | undefined): Scope | undefined {
    const own = this.#opened.at(-1)?.scope;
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
