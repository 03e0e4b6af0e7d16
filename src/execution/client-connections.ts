import { ReadOnlyError } from '../errors';
import type { Reason } from '../pool/events';
import type { Pool } from '../pool/pool';
import type { Listener } from '../postgres/backend';
import type { Connection } from '../postgres/connection';
import { connectionLost } from '../postgres/errors';
import type { Reply, Request } from '../postgres/request';
import { READ_ONLY } from '../postgres/settings';
import { sharesState, type Route } from '../routing/route';
import type { Statement } from '../sql/statement';
import { stateIsElsewhere } from './errors';
import type { ReplicaSearch } from './replica-search';
import type { Checkout, ConnectionSource } from './source';

/** A connection that a client has checked out. */
export interface Held {
  readonly pool: Pool;
  readonly connection: Connection;
  /** The route that it was taken for. */
  readonly route: Route;
  readonly isReplica: boolean;
  readonly reason: Reason;
  /** Whether its session has state that the client's later statements rely on. */
  readonly isPinned: boolean;
}

/**
 * The connections of one client or transaction. It keeps one only while its session matters, since
 * clients that hold one database while they wait for another would lock each other out. Once a
 * session has state, every statement for that database stays on it, or raises.
 */
export class ClientConnections implements ConnectionSource {
  /** The route of the last statement that left something in a session. */
  stateRoute: Route | undefined;
  listener: Listener | undefined;
  #kept: Held[] = [];
  #inUse: Held[] = [];
  /** It stays there, so that its reads never go back in time. */
  #lastPool: Pool | undefined;
  #isClosed = false;
  #destroyedBy: Error | undefined;

  get isHolding(): boolean {
    return this.#inUse.length + this.#kept.length > 0;
  }

  /** The connection that has this client's state for a route's database. */
  pinnedFor(route: Route): Held | undefined {
    const fits = (held: Held): boolean => held.isPinned && sharesState(held.route, route);
    return this.isHolding ? (this.#kept.find(fits) ?? this.#inUse.find(fits)) : undefined;
  }

  checkout(_statement: Statement, search: ReplicaSearch): Checkout | Promise<Checkout> {
    const taken = this.take(search);
    const alone = (held: Held): Checkout => this.#alone(held, search.route);
    return taken instanceof Promise ? taken.then(alone) : alone(taken);
  }

  /** Whoever takes a connection must `give` it back. */
  take(search: ReplicaSearch): Held | Promise<Held> {
    const { route, databases } = search;
    // The statement that `destroy` cut off must not be retried on a new connection.
    if (this.#destroyedBy)
      throw connectionLost(databases.first.config, {
        outcomeUnknown: false,
        cause: this.#destroyedBy,
      });
    const pinned = this.pinnedFor(route);
    if (pinned) return this.#takePinned(pinned, search);
    const measuring = databases === route.writer ? undefined : databases.watch(route.writer);
    return measuring ? measuring.then(() => this.#takeBest(search)) : this.#takeBest(search);
  }

  /** `keep` asks to keep the session though it has no state, for as long as the client stays on that database. */
  give(held: Held, { keep, pins }: { readonly keep: boolean; readonly pins: boolean }): void {
    const { pool, connection } = held;
    this.#inUse = this.#inUse.filter((other) => other !== held);
    // A pinned connection is kept even when it is dead. Its error tells the caller that the state is gone.
    const isPinned = held.isPinned || (pins && connection.dirty && !connection.lost);
    const isUseful = (keep || connection.dirty) && !connection.lost && pool.isCurrent(connection);
    if (this.#isClosed || !(isPinned || isUseful)) pool.checkin(connection);
    else this.#kept.push(isPinned === held.isPinned ? held : { ...held, isPinned });
  }

  /** Cuts off whatever its connections are doing. */
  destroy(): void {
    const cause = (this.#destroyedBy = new Error('its client was released with an error'));
    for (const { connection } of [...this.#inUse, ...this.#kept]) {
      connection.listener = undefined;
      connection.destroy(cause);
    }
  }

  close(): void {
    this.#isClosed = true;
    for (const { pool, connection } of this.#kept.splice(0)) pool.checkin(connection);
  }

  #takePinned(pinned: Held, { route, databases }: ReplicaSearch): Held {
    const isOtherUser =
      pinned.route.writerRole !== route.writerRole &&
      pinned.pool.location !== route.writer.first.location;
    const needsWriter = pinned.isReplica && databases === route.writer;
    if (isOtherUser || needsWriter || !this.#kept.includes(pinned))
      throw stateIsElsewhere(pinned.pool, route);
    this.#releaseAllBut(pinned);
    return this.#use({ ...pinned, reason: 'sticky' });
  }

  #takeBest(search: ReplicaSearch): Held | Promise<Held> {
    const pool = search.next(this.#lastPool);
    const kept = this.#kept.find(
      (held) => held.pool === pool && !held.isPinned && !held.connection.lost,
    );
    this.#releaseAllBut(kept);
    if (!pool) return search.waitForAny().then(() => this.#takeBest(search));
    const { route, reason } = search;
    const isReplica = !route.writer.pools.includes(pool);
    const hold = (connection: Connection): Held => {
      this.#lastPool = pool;
      return this.#use({ pool, connection, route, isReplica, reason, isPinned: false });
    };
    if (kept) return hold(kept.connection);
    const taken = search.checkout(pool, { holding: this.isHolding });
    return taken instanceof Promise ? taken.then(hold) : hold(taken);
  }

  /** Takes `wanted` out of those that are kept, and checks in the others that have no state. */
  #releaseAllBut(wanted: Held | undefined): void {
    if (this.#kept.length === 0) return;
    const others = this.#kept.filter((held) => held !== wanted);
    this.#kept = others.filter(({ isPinned }) => isPinned);
    for (const { pool, connection, isPinned } of others) if (!isPinned) pool.checkin(connection);
  }

  #use(held: Held): Held {
    this.#inUse.push(held);
    held.connection.listener = this.listener;
    return held;
  }

  #alone(held: Held, route: Route): Checkout {
    const { pool, connection, reason, isReplica, isPinned } = held;
    let sent: Request | undefined;
    let sentAt = 0;
    return {
      pool,
      connection,
      reason,
      isReplica,
      isReadOnly: route.readOnly !== undefined,
      autocommits: true,
      isPinned,
      hasBegun: false,
      hasSnapshot: false,
      send: (request) => {
        sent = request;
        sentAt = performance.now();
        return connection.send(request);
      },
      checkin: (reply: Reply | undefined) => {
        if (!sent || !reply) return this.give(held, { keep: false, pins: false });
        const { statement, stream, settings } = sent;
        if (statement.marksSession) this.stateRoute = route;
        if (!reply.error && !stream) pool.server.took(performance.now() - sentAt);
        // The writer was demoted. New connections may find the one that has taken its place.
        if (reply.error instanceof ReadOnlyError && !settings.includes(READ_ONLY))
          void pool.clear();
        // An error undoes all that a statement has set, but for a session lock.
        const pins =
          statement.pins &&
          statement.marksSession &&
          (!reply.error || statement.advisoryLock === 'session');
        // After a write, the next statement may ask this session for lastval().
        this.give(held, { keep: statement.write !== undefined, pins });
      },
    };
  }
}
