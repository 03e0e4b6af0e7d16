import type { MoveGuard } from '../connections/moves';
import { TenantMovedError } from '../errors';
import { askAside } from '../postgres/admin';
import type { Connection } from '../postgres/connection';
import { isOutcomeUnknown, unreachable } from '../postgres/errors';
import type { FunctionCatalog } from '../postgres/function-catalog';
import { unsent, type Ask, type Reply, type Request } from '../postgres/request';
import { NO_SETTINGS, type Setting } from '../postgres/settings';
import type { Route } from '../routing/route';
import { changesSettings, tellSessions } from '../sessions/commits';
import { hasOwnWrites, learnPositions, sessionToServe } from '../sessions/replay';
import type { Session } from '../sessions/session';
import { isPlainRead, type Statement } from '../sql/statement';
import { address } from './address';
import { answeredElsewhere, lacksOwnWrites, lockOnReplica, moved, notForReplicas } from './errors';
import { IsolatedStatement } from './isolation';
import type { Outcome, Plan } from './plan';
import type { ReplicaSearch } from './replica-search';
import type { Failure, Obstacle } from './retry';
import { canShare } from './shared-reads';
import type { Checkout, Sharing } from './source';

/** What the attempts before this one have found out. */
export interface Progress {
  readonly search: ReplicaSearch;
  /** Whether `auto` tries the statement on the replicas, and the writer remains as a fallback. */
  readonly isSplit: boolean;
  /** Whether a replica has refused the statement as a write that the lexer could not see. */
  readonly hidesWrite: boolean;
  /**
   * Whether this is the first attempt. A retry never shares a connection, so that another read
   * cannot fail it twice.
   */
  readonly isFirst: boolean;
}

/**
 * One attempt at a statement: the checks that go ahead of it, one checkout, and at most one send.
 */
export class Attempt {
  readonly #request: Request;
  readonly #plan: Plan;
  readonly #progress: Progress;
  readonly #route: Route;
  #statement: Statement;
  #text: string;
  #checkout: Checkout | undefined;
  #reply: Reply | undefined;
  #obstacle: Obstacle | undefined;
  #mayFollow = false;
  /**
   * Whether the statement was handed to its connection, which begins a transaction even if the
   * statement is refused.
   */
  #wasHandedOver = false;
  #onStall: ((cause: Error) => void) | undefined;
  #unwatch: (() => void) | undefined;
  #isAbandoned = false;
  /**
   * Whether the statement begins a transaction's branch on a replica, which can therefore be
   * retried elsewhere.
   */
  #opensBranch = false;

  constructor(request: Request, plan: Plan, progress: Progress) {
    this.#request = request;
    this.#plan = plan;
    this.#progress = progress;
    this.#route = progress.search.route;
    this.#statement = request.statement;
    this.#text = request.text;
  }

  /**
   * Runs the attempt, and never rejects. A check that has nothing to wait for allocates no promise,
   * since each runs an async hook.
   */
  async run(): Promise<Outcome> {
    const route = this.#route;
    const { search } = this.#progress;
    const { source } = this.#plan;
    let checkout: Checkout | undefined;
    try {
      const { calls } = this.#statement;
      let known = calls.length > 0 ? this.#catalog.known(this.#statement) : this.#statement;
      // A transaction chooses its connection by what the statement does, so it must know that first.
      if (!known && this.#statement.opaque && source.transaction?.isNewTo(route))
        known = await this.#lookUpAhead();
      this.#statement = known ?? this.#statement;
      const guard = route.keys && this.#guardOf(route.keys);
      const fenced = guard && this.#checkFences(guard);
      if (fenced instanceof Promise ? await fenced : fenced) return this.#outcome();

      const stale = route.sweeping?.hidesRows && route.sweeping.sweep.refresh();
      if (stale) await stale;

      // The writer's LSN is fetched before the checkout where possible, so that a slow writer holds
      // no replica's connection.
      const session = route.session?.hasWrites ? sessionToServe(route) : undefined;
      const isLocated =
        session && !source.transaction && route.databases !== route.writer
          ? await learnPositions(session, route)
          : undefined;
      if (isLocated === false) search.excludeReplicas();

      const isFirst = route.databases !== route.writer && source.transaction?.isNewTo(route);
      const taken = source.checkout(this.#statement, search, this.#sharing(known));
      checkout = this.#checkout = taken instanceof Promise ? await taken : taken;
      const { connection } = checkout;
      this.#opensBranch = isFirst === true && checkout.isReplica && !checkout.autocommits;
      if (checkout.isReplica && search.mayStall) this.#watch(checkout);
      const { advisoryLock } = this.#statement;
      if (
        checkout.isReplica &&
        (advisoryLock === 'session' || (advisoryLock && !checkout.autocommits))
      )
        throw lockOnReplica(route, checkout.pool);
      if (connection && !connection.isAborted) {
        if (
          session &&
          checkout.isReplica &&
          (await this.#isBehind(session, checkout, connection, isLocated))
        )
          return this.#stop('behind', lacksOwnWrites(checkout.pool));
        if (!known && this.#needsCatalog(checkout))
          this.#statement = await this.#lookUpOn(connection);
      }
      if (this.#progress.isSplit && !isPlainRead(this.#statement))
        return this.#stop('volatile', notForReplicas());
      const { isolation } = route;
      const { render } = this.#plan;
      const isolated =
        isolation && !this.#plan.isAddressed && !connection?.isAborted
          ? new IsolatedStatement(
              route,
              isolation,
              this.#statement,
              connection ? checkout.pool : route.writer.first,
              () => render?.(route, this.#request.text) ?? this.#request.text,
            )
          : undefined;
      const finding = isolated?.settings(() => this.#askOn(connection)) ?? NO_SETTINGS;
      const ofTenant = finding instanceof Promise ? await finding : finding;
      const leaving = guard && !this.#isCheckedAfter && guard.haveLeft('before sending');
      if (leaving && (await leaving)) return this.#stop('gone', moved(route));

      const aged = route.sweeping?.hidesRows && route.sweeping.sweep.refresh();
      if (aged) await aged;

      if (this.#isAbandoned) return this.#stop('stalled', answeredElsewhere());

      const mayRetry = route.sweeping?.hidesRows && (source.transaction?.isNewTo(route) ?? true);
      const reply = (this.#reply = await this.#send(checkout, ofTenant));
      if (isolated && reply.error) this.#reply = { ...reply, error: isolated.explain(reply.error) };
      if (route.sweeping && reply.error instanceof TenantMovedError)
        this.#mayFollow = route.sweeping.sweep.noteFenced(route.writer.location) && !!mayRetry;
      this.#unwatch?.();
      this.#unwatch = undefined;
      this.#record(checkout, reply);
      checkout.checkin(reply);
      checkout = undefined;
      if (!guard || reply.error) return this.#outcome();

      // A read that waited long may have begun only after its rows were cleaned up.
      const left = this.#isCheckedAfter && guard.haveLeft('after reading');
      if (left && (await left)) {
        this.#mayFollow &&= !source.transaction;
        return this.#stop('gone', moved(route));
      }
      source.transaction?.usedKeys(route);
      return this.#outcome();
    } catch (error) {
      return this.#stop(undefined, error as Error);
    } finally {
      this.#unwatch?.();
      this.#unwatch = undefined;
      checkout?.checkin(undefined);
    }
  }

  /**
   * Ends as `running` does, or early if its replica stalls while another database could serve it.
   */
  unlessStalled(running: Promise<Outcome>): Promise<Outcome | Failure> {
    return new Promise((resolve) => {
      void running.then(resolve);
      this.#onStall = (cause) => {
        const { config } = (this.#checkout as Checkout).pool;
        this.#onStall = undefined;
        resolve({ ...this.failure(unreachable(config, cause)), obstacle: 'stalled' });
      };
    });
  }

  /** Gives up this attempt, since another database has answered its caller. */
  abandon(): void {
    const { pool, connection } = this.#checkout as Checkout;
    this.#isAbandoned = true;
    if (!this.#unwatch || !connection) return;
    this.#unwatch();
    this.#unwatch = pool.reads.abandon(connection);
  }

  failure(error: Error): Failure {
    const checkout = this.#checkout;
    const wasSent = this.#reply?.wasSent ?? false;
    return {
      error,
      obstacle: this.#obstacle,
      route: this.#route,
      statement: this.#statement,
      pool: checkout?.pool ?? this.#progress.search.waitedFor,
      wasConnected: checkout !== undefined,
      wasSent,
      wasReadOnly: checkout?.isReadOnly ?? false,
      wasShared: checkout?.isShared ?? false,
      wasPrepared: this.#reply?.wasPrepared ?? false,
      wasSplit: this.#progress.isSplit,
      isPinned: checkout?.isPinned ?? false,
      hasBegun:
        checkout?.hasBegun === true || (this.#wasHandedOver && checkout?.autocommits === false),
      opensBranch: this.#opensBranch,
      mayFollow: this.#mayFollow,
    };
  }

  /**
   * A user's function with a built-in's name may write, but a shared read is read-only, so the
   * server then refuses it.
   */
  #sharing(known: Statement | undefined): Sharing {
    const statement = this.#statement;
    if (!this.#progress.isFirst || this.#plan.holding) return 'alone';
    const isPlain = known ?? statement.calls.every(({ isBuiltIn }) => isBuiltIn);
    return isPlain && canShare(this.#request, statement) ? 'may share' : 'alone';
  }

  /**
   * Only a read that leaves no session state may run in two places at once. A transaction must give
   * up one connection for the other.
   */
  #watch({ pool, connection, isReadOnly, autocommits, isPinned, hasBegun }: Checkout): void {
    const isRepeatable = !this.#request.stream && !this.#statement.needsSession;
    const isLone = isReadOnly && autocommits;
    if (!isRepeatable || isPinned || hasBegun || !(isLone || this.#opensBranch)) return;
    this.#unwatch = pool.reads.watch((cause) => {
      if (!this.#progress.search.hasOtherThan(pool)) return;
      if (isLone) this.#onStall?.(cause);
      else connection?.destroy(cause);
    });
  }

  /**
   * Only a plain read can be sent first and checked afterwards, since only its result can be
   * discarded.
   */
  get #isCheckedAfter(): boolean {
    const { mayWrite, locks } = this.#statement;
    return !mayWrite && !locks && !this.#request.stream;
  }

  #guardOf(keys: readonly string[]): MoveGuard | undefined {
    const { manager, shard, writer, placements } = this.#route;
    return manager.directory?.guard({ keys, shard, writer, placements });
  }

  /** Whether the attempt ends here. A transaction that has begun meets the fence itself, since the mover may be waiting for it. */
  #checkFences(guard: MoveGuard): boolean | Promise<boolean> {
    const route = this.#route;
    const { transaction } = this.#plan.source;
    this.#mayFollow = transaction?.mayFollow(route) ?? true;
    if (transaction?.hasKeysElsewhere(route)) throw moved(route);
    const state = guard.fenceState();
    if (state === 'home') return false;
    return Promise.resolve(state).then((found) => {
      const { write, locks } = this.#statement;
      const waits = found === 'fenced' && this.#mayFollow && (write !== undefined || locks);
      if (found === 'gone' || waits) this.#stop(found, moved(route));
      return found === 'gone' || waits;
    });
  }

  async #isBehind(
    session: Session,
    checkout: Checkout,
    connection: Connection,
    isLocated: boolean | undefined,
  ): Promise<boolean> {
    if (checkout.hasSnapshot || this.#statement.readsCursor) return false;
    const route = this.#route;
    if (isLocated ?? (await learnPositions(session, route)))
      return !(await hasOwnWrites(session, route, {
        pool: checkout.pool,
        connection,
        waits: checkout.isPinned,
      }));
    this.#progress.search.excludeReplicas();
    return true;
  }

  get #catalog(): FunctionCatalog {
    return this.#route.databases.first.functions;
  }

  #lookUpOn(connection: Connection): Promise<Statement> {
    return this.#catalog.lookUp(this.#statement, this.#askOn(connection));
  }

  /**
   * Runs the library's own queries ahead of the statement. A test's sandbox exposes no connection.
   */
  #askOn(connection: Connection | undefined): Ask {
    const { signal, options } = this.#request;
    if (connection) return askAside(connection, { signal, timeoutMs: options?.query_timeout });
    return (sql, values) => this.#route.writer.first.ask((own) => this.#askOn(own)(sql, values));
  }

  /**
   * Looks up the statement's functions before its checkout. Undefined if no server answers: the
   * statement then meets that error itself.
   */
  async #lookUpAhead(): Promise<Statement | undefined> {
    const pool = this.#route.databases.pools.find(({ server }) => !server.down);
    return await pool?.ask((connection) => this.#lookUpOn(connection)).catch(() => undefined);
  }

  /** A built-in's name is in doubt only where a user's function of that name could write unnoticed. */
  #needsCatalog({ isReadOnly }: Checkout): boolean {
    const { calls, mayWrite } = this.#statement;
    return (
      calls.some(({ isBuiltIn }) => !isBuiltIn) ||
      (!mayWrite && !isReadOnly && !this.#route.readOnly)
    );
  }

  #send(checkout: Checkout, ofTenant: readonly Setting[]): Promise<Reply> {
    const route = this.#route;
    if (this.#progress.hidesWrite) this.#statement = { ...this.#statement, mayWrite: true };
    const delivery = { plan: this.#plan, route, checkout, statement: this.#statement, ofTenant };
    const request = address(this.#request, delivery);
    route.sweeping?.sweep.noteSent(route.writer.location);
    this.#text = request.text;
    this.#wasHandedOver = true;
    return checkout.send(request);
  }

  /** Tells the session of a commit that has happened or may have, and the catalogues of a change. */
  #record(checkout: Checkout, { error, wasSent, followed }: Reply): void {
    const { autocommits, isReadOnly } = checkout;
    const route = this.#route;
    const { mayWrite, write, opaque, changesFunctions } = this.#statement;
    if (changesFunctions) {
      for (const roles of route.manager.shards.get(route.shard)?.values() ?? [
        route.writer,
        route.databases,
      ])
        roles.first.functions.clear();
    }
    if (!autocommits || isReadOnly || !mayWrite || !wasSent) return;
    const isUncertain = isOutcomeUnknown(error);
    // A procedure can commit, and fail afterwards.
    if (error && !isUncertain && !(opaque && write !== undefined)) return;
    tellSessions([route], {
      changedSettings: changesSettings(this.#statement, route, checkout),
      isUncertain,
      followed: followed && { result: followed, on: checkout },
    });
  }

  #stop(obstacle: Obstacle | undefined, error: Error): Outcome {
    this.#obstacle = obstacle;
    this.#reply = this.#reply ? { ...this.#reply, result: undefined, error } : unsent(error);
    return this.#outcome();
  }

  #outcome(): Outcome {
    const { result, error, wasSent } = this.#reply as Reply;
    const checkout = this.#checkout;
    const database = wasSent ? checkout?.pool.config : undefined;
    return {
      result,
      error,
      route: this.#route,
      statement: this.#statement,
      text: this.#text,
      database,
      reason: checkout?.reason ?? 'role',
      server: wasSent ? checkout?.connection?.server : undefined,
    };
  }
}
