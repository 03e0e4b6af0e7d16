import { performance } from 'node:perf_hooks';
import { andThen } from '../and-then';
import { warn } from '../config/warning';
import { ReadOnlyError } from '../errors';
import type { Reason } from '../pool/events';
import { beginTurn } from '../pool/pipeline';
import type { Pool } from '../pool/pool';
import { askAside } from '../postgres/admin';
import type { Connection } from '../postgres/connection';
import { connectionLost } from '../postgres/errors';
import type { Listener, Reply, Request } from '../postgres/request';
import { READ_ONLY } from '../postgres/settings';
import type { Route } from '../routing/route';
import { applyChanges } from '../sql/session-settings';
import type { Statement } from '../sql/statement';
import { affinityOf } from './affinity';
import { stateIsElsewhere } from './errors';
import type { ReplicaSearch } from './replica-search';
import { noteLoneRead, SharedCheckout } from './shared-reads';
import type { Checkout, ConnectionSource, Sharing } from './source';

/** A connection that a client has checked out. */
export interface Held {
  readonly pool: Pool;
  readonly connection: Connection;
  /** The route that it was checked out for. */
  readonly route: Route;
  readonly isReplica: boolean;
  readonly reason: Reason;
  /** Whether its session has something that later statements look for, such as a setting, a lock or a temporary table. */
  readonly isPinned: boolean;
  /** The settings in its session state. No other state silently changes what a statement means. */
  readonly settings: readonly string[];
  readonly holdsLock: boolean;
}

/** What a statement or a transaction has left in a session. */
export interface Left {
  readonly route: Route;
  readonly statements: readonly Statement[];
}

const NO_NAMES: readonly string[] = [];

let hasWarnedOfLock = false;

/**
 * The connections of one client or transaction. It keeps one checked out only while its session
 * state matters, since clients that hold one database while they wait for another would deadlock.
 * Once a session has state, every statement for that database stays on it, or raises.
 */
export class ClientConnections implements ConnectionSource {
  /** The route of the last statement that left session state. */
  stateRoute: Route | undefined;
  listener: Listener | undefined;
  #kept: Held[] = [];
  #inUse: Held[] = [];
  /** The client sticks to this pool, so that its reads never go back in time. */
  #lastPool: Pool | undefined;
  #isClosed = false;
  #destroyedBy: Error | undefined;

  get isHolding(): boolean {
    return this.#inUse.length + this.#kept.length > 0;
  }

  /**
   * Whether a statement on this route would miss the client's session state, if it ran on another
   * connection.
   */
  isNeededFor(route: Route, statement: Statement): boolean {
    return [...this.#kept, ...this.#inUse].some(
      (held) => mustKeep(held, statement) && affinityOf(held, route) !== 'apart',
    );
  }

  /**
   * Whether `auto` must keep to the writer, where a function or a trigger may have left session
   * state.
   */
  keepsWriter({ writer }: Route): boolean {
    return this.#kept.some(
      ({ pool, connection, isReplica }) =>
        connection.dirty && !isReplica && pool.database === writer.first.database,
    );
  }

  checkout(
    statement: Statement,
    search: ReplicaSearch,
    sharing?: Sharing,
  ): Checkout | Promise<Checkout> {
    // A client that has a connection may have left session state there, such as what `lastval()`
    // reads.
    if (sharing !== 'may share' || this.isHolding || this.#destroyedBy)
      return andThen(this.take(statement, search), (held) => this.#alone(held, search.route));
    return andThen(search.measureLag(), () => this.#share(statement, search));
  }

  /** Checks a connection out. The caller must `give` it back. */
  take(statement: Statement, search: ReplicaSearch): Held | Promise<Held> {
    // The statement that `destroy` cut off must not be retried on a new connection.
    if (this.#destroyedBy)
      throw connectionLost(search.databases.first.config, {
        outcomeUnknown: false,
        cause: this.#destroyedBy,
      });
    const stateful = this.isHolding ? this.#statefulFor(statement, search) : undefined;
    if (stateful) {
      this.#releaseAllBut(stateful);
      return this.#use({ ...stateful, reason: 'sticky' });
    }
    return andThen(search.measureLag(), () => this.#takeBest(search));
  }

  /**
   * `keep` holds the connection even without session state, for as long as the client stays on that
   * database.
   */
  give(
    held: Held,
    { keep, left }: { readonly keep: boolean; readonly left?: Left | undefined },
  ): void {
    const { pool, connection } = held;
    this.#inUse = this.#inUse.filter((other) => other !== held);
    const next = left && connection.dirty && !connection.lost ? this.#withState(held, left) : held;
    // A connection with state is kept even when it is dead. Its error tells the caller that the state is gone.
    const hasState =
      next.isPinned || (connection.dirty && (!connection.lost || held.reason === 'sticky'));
    if (!this.#isClosed && (hasState || (keep && !connection.lost && pool.isCurrent(connection))))
      this.#kept.push(next);
    else letGo(next);
  }

  /** Destroys its connections, whatever they are running. */
  destroy(): void {
    const cause = (this.#destroyedBy = new Error('its client was released with an error'));
    for (const { connection } of [...this.#inUse, ...this.#kept]) {
      connection.listener = undefined;
      connection.destroy(cause);
    }
  }

  close(): void {
    this.#isClosed = true;
    for (const held of this.#kept.splice(0)) letGo(held);
  }

  /** The connection that has this client's state is the one to use, even if it is not the best. */
  #statefulFor(statement: Statement, search: ReplicaSearch): Held | undefined {
    const { route, databases } = search;
    for (const held of [...this.#kept, ...this.#inUse]) {
      const affinity = held.isPinned ? affinityOf(held, route) : 'apart';
      if (affinity === 'apart') continue;
      const lacksWriter = held.isReplica && databases === route.writer;
      if (affinity === 'serves' && !lacksWriter && this.#kept.includes(held)) return held;
      if (mustKeep(held, statement)) throw stateIsElsewhere(held.pool, route);
    }
    return this.#kept.find(
      (held) =>
        held.connection.dirty &&
        !held.isPinned &&
        search.allows(held) &&
        (held.route.databases === databases || databases.pools.includes(held.pool)),
    );
  }

  #withState(held: Held, { route, statements }: Left): Held {
    let { isPinned, settings, holdsLock } = held;
    for (const { needsSession, settingChanges, keepsLock } of statements) {
      settings = applyChanges(settings, settingChanges);
      isPinned ||= needsSession !== undefined || settings.length > 0;
      if (needsSession === 'A session advisory lock') holdsLock = keepsLock;
    }
    return { ...held, route, isPinned, settings, holdsLock };
  }

  /** A read shares a connection only when others are under way, so a lone one waits for nothing. */
  #share(statement: Statement, search: ReplicaSearch): Checkout | Promise<Checkout> {
    const pool = search.next(this.#lastPool);
    const { route, reason } = search;
    const isTimed = pool?.pipelines === true;
    if (!isTimed || pool.outstanding === 0 || !pool.pipeline.quick.has(statement))
      return this.#takeAlone(search, pool, isTimed);
    const place = { pool, reason, isReplica: !route.writer.pools.includes(pool) };
    if (!place.isReplica && route.readOnly === undefined) {
      const { hiddenWrites } = pool.pipeline;
      const verdict = hiddenWrites.judge(statement);
      if (verdict === 'look up')
        return andThen(this.#takeBest(search, pool), (held) =>
          hiddenWrites.lookUp(askAside(held.connection)).then(() => this.#alone(held, route)),
        );
      if (verdict === 'alone') return this.#takeAlone(search, pool, isTimed);
    }
    this.#lastPool = pool;
    return andThen(search.join(pool), (batch) => new SharedCheckout(place, batch, this.listener));
  }

  #takeAlone(
    search: ReplicaSearch,
    pool: Pool | undefined,
    isTimed: boolean,
  ): Checkout | Promise<Checkout> {
    return andThen(this.#takeBest(search, pool), (held) =>
      this.#alone(held, search.route, isTimed),
    );
  }

  #takeBest(search: ReplicaSearch, pool = search.next(this.#lastPool)): Held | Promise<Held> {
    const kept = this.#kept.find(
      (held) => held.pool === pool && !held.connection.dirty && !held.connection.lost,
    );
    this.#releaseAllBut(kept);
    if (!pool) return search.waitForAny().then(() => this.#takeBest(search));
    const { route, reason } = search;
    const isReplica = !route.writer.pools.includes(pool);
    const hold = (connection: Connection): Held => {
      this.#lastPool = pool;
      return this.#use({
        pool,
        connection,
        route,
        isReplica,
        reason,
        isPinned: false,
        settings: NO_NAMES,
        holdsLock: false,
      });
    };
    if (kept) return hold(kept.connection);
    const taken = search.checkout(pool, { holding: this.isHolding });
    return taken instanceof Promise ? taken.then(hold) : hold(taken);
  }

  /**
   * Takes `wanted` out of the held connections, and checks in the others that have no session
   * state.
   */
  #releaseAllBut(wanted: Held | undefined): void {
    if (this.#kept.length === 0) return;
    const others = this.#kept.filter((held) => held !== wanted);
    this.#kept = others.filter(({ connection }) => connection.dirty);
    for (const { pool, connection } of others) if (!connection.dirty) pool.checkin(connection);
  }

  #use(held: Held): Held {
    this.#inUse.push(held);
    held.connection.listener = this.listener;
    return held;
  }

  /**
   * A checkout that is not shared. With `isTimed`, the read's duration may qualify it for sharing.
   */
  #alone(held: Held, route: Route, isTimed = false): Checkout {
    const { pool, connection, reason, isReplica, isPinned } = held;
    let sent: Request | undefined;
    const turn = { turnAt: 0, turnIdle: 0 };
    return {
      pool,
      connection,
      reason,
      isReplica,
      isReadOnly: route.readOnly !== undefined,
      autocommits: true,
      isPinned,
      hasBegun: connection.dirty,
      hasSnapshot: false,
      send: (request) => {
        sent = request;
        if (isTimed) beginTurn(turn);
        else turn.turnAt = performance.now();
        return connection.send(request);
      },
      checkin: (reply: Reply | undefined) => {
        if (!sent || !reply) return this.give(held, { keep: false });
        const { statement, stream, settings } = sent;
        if (statement.marksSession) this.stateRoute = route;
        if (!reply.error && !stream) pool.server.took(performance.now() - turn.turnAt);
        if (!reply.error && isTimed) noteLoneRead(pool, connection, sent, turn);
        // The writer was demoted. New connections may find the one that has taken its place.
        if (reply.error instanceof ReadOnlyError && !settings.includes(READ_ONLY))
          void pool.clear();
        // An error undoes all that a statement has set, but for a session lock.
        const leaves =
          statement.marksSession && (!reply.error || statement.advisoryLock === 'session');
        // After a write, the next statement may ask this session for lastval().
        const keep = statement.write !== undefined;
        this.give(held, { keep, left: leaves ? { route, statements: [statement] } : undefined });
      },
    };
  }
}

/**
 * Other session state need not pin the statement: either the server raises when it is missing, as
 * for a temporary table, or it does not bear on the statement.
 */
function mustKeep({ settings, holdsLock }: Held, { needsSession }: Statement): boolean {
  return settings.length > 0 || (holdsLock && needsSession === 'A session advisory lock');
}

function letGo({ pool, connection, holdsLock }: Held): void {
  pool.checkin(connection);
  if (!holdsLock || hasWarnedOfLock) return;
  hasWarnedOfLock = true;
  warn(
    'CONNECTS_TO_LOCK_DROPPED',
    'A client or transaction ended without unlocking a session advisory lock, which ends with it. Keep one client until you unlock, or use pg_advisory_xact_lock in a transaction.',
  );
}
