import type { Topology } from '../connections/topology';
import type { Choices } from '../context/choices';
import { ConfigurationError, ReadOnlyError } from '../errors';
import type { ClientConnections } from '../execution/client-connections';
import { stateIsElsewhere } from '../execution/errors';
import type { ReplicaSearch } from '../execution/replica-search';
import type { Checkout, KeyHistory } from '../execution/source';
import type { Reply } from '../postgres/request';
import type { RoutedTransaction } from '../routing/context';
import { guardIn, isSameDatabase, refusal, type Route } from '../routing/route';
import type { Statement } from '../sql/statement';
import type { TransactionModes } from '../sql/transaction-control';
import type { Branch, StandIn } from './branch';
import { Branches } from './branches';
import { ConnectionBranch } from './connection-branch';
import { PinnedTopology } from './pinned-topology';
import { UsedKeys } from './used-keys';

export const READ_ONLY_TRANSACTION =
  'its transaction is read-only, as is any that is opened while writes are prevented. Open the transaction inside the writing block.';

export interface TransactionSettings {
  readonly modes: TransactionModes;
  /** The blocks in which it was opened. What they keep from writing stays read-only to its end. */
  readonly choices: Choices;
  readonly twoPhase?: boolean | undefined;
}

/** Where in a transaction a statement is sent. */
export interface Place {
  /** Those that must be open, outermost first. */
  readonly savepoints: readonly string[];
  readonly standIn: StandIn | undefined;
}

/** One transaction over whichever databases it touches. It gives each statement its connection, one at a time. */
export class Transaction implements RoutedTransaction, KeyHistory {
  /** The route of its latest statement. */
  lastRoute: Route | undefined;
  readonly openedAt = performance.now();
  readonly connections: ClientConnections;
  readonly branches: Branches;
  readonly #modes: TransactionModes;
  readonly #choices: Choices;
  readonly #topologies = new Map<Topology, PinnedTopology>();
  #keys: UsedKeys | undefined;

  constructor(
    connections: ClientConnections,
    { modes, choices, twoPhase = false }: TransactionSettings,
  ) {
    this.connections = connections;
    this.branches = new Branches({ twoPhase });
    this.#modes = { ...modes };
    this.#choices = choices;
  }

  get ownerRoute(): Route | undefined {
    return this.branches.owner?.route;
  }

  set isolation(level: TransactionModes['isolation']) {
    this.#modes.isolation = level;
  }

  pinnedOn(topology: Topology): PinnedTopology {
    let pinned = this.#topologies.get(topology);
    if (!pinned) this.#topologies.set(topology, (pinned = new PinnedTopology()));
    return pinned;
  }

  /** Takes what `SET TRANSACTION` or a nested transaction asks for, if that is still possible. */
  adopt(
    { isolation, deferrable, readOnly }: TransactionModes,
    { isOutermost }: { readonly isOutermost: boolean },
  ): void {
    const modes = this.#modes;
    const isFresh = this.lastRoute === undefined;
    if (isolation && isolation !== modes.isolation) {
      if (isFresh && (isOutermost || !modes.isolation)) modes.isolation = isolation;
      else if (modes.isolation || isolation !== 'read committed') {
        throw new ConfigurationError(
          `The isolation level ${isolation} was asked for inside a transaction that is ${modes.isolation ?? 'already running'}. Set it on the outermost transaction.`,
        );
      }
    }
    if (!isFresh || !isOutermost) return;
    modes.deferrable = deferrable ?? modes.deferrable;
    modes.readOnly = readOnly ?? modes.readOnly;
  }

  async checkout(
    statement: Statement,
    search: ReplicaSearch,
    { savepoints, standIn }: Place,
  ): Promise<Checkout> {
    const { branches } = this;
    const { route } = search;
    branches.checkNotDoomed();
    const readOnly = Boolean(
      this.#modes.readOnly || guardIn(this.#choices, route) || route.writer.isReplica,
    );
    if (statement.write && readOnly) throw refusal(statement, route, READ_ONLY_TRANSACTION);
    const claims = !readOnly && (statement.write !== undefined || statement.locks);
    this.lastRoute = route;

    const sibling = this.#siblingOf(route);
    let branch = this.#branchFor(search, { readOnly }) ?? (claims ? undefined : sibling);
    if (claims && branch && !branch.isWritable) throw stateIsElsewhere(branch.pool, route);
    // A read that sets nothing needs no branch, and so holds no connection afterwards.
    const isPlain =
      !branch && !readOnly && !claims && !statement.marksTransaction && !statement.pins;
    const outside = standIn ?? this.connections;
    if (isPlain && route.databases !== route.writer)
      return await outside.checkout(statement, search);

    if (!readOnly && (!branch || claims) && !branches.owner && branches.all.length > 0)
      await branches.review(branch);
    const isForeign = branches.owner !== undefined && branches.owner !== branch;
    if (claims && isForeign && !branches.twoPhase) throw branches.crosses(route);
    if (!branch && sibling?.isPinned) throw stateIsElsewhere(sibling.pool, route);
    const mayJoin = branches.twoPhase && statement.opaque;
    if (isPlain && isForeign && !this.#wantsSnapshot && !mayJoin)
      return this.#refusingWrites(await outside.checkout(statement, search), route);

    const hasBegun = branch !== undefined;
    if (!branch) {
      if (!readOnly) search.keepToWriter();
      const modes = { ...this.#modes, readOnly };
      const taken = standIn?.openBranch(this, search, modes) ?? this.connections.take(search);
      const held = taken instanceof Promise ? await taken : taken;
      branch = 'send' in held ? held : new ConnectionBranch(this.connections, held, route, modes);
    }
    const checkout = this.#checkoutOf(branch, { route, savepoints, claims, hasBegun });
    const mustNotWrite = route.readOnly !== undefined || (isForeign && !branches.twoPhase);
    return branch.isWritable && statement.opaque && mustNotWrite
      ? this.#refusingWrites(checkout, route)
      : checkout;
  }

  hasKeysElsewhere(route: Route): boolean {
    return this.#keys?.hasElsewhere(route) ?? false;
  }

  isNewTo(route: Route): boolean {
    return (
      !this.#keys?.hasAny(route) &&
      !this.branches.all.some((one) => isSameDatabase(one.route, route))
    );
  }

  usedKeys(route: Route): void {
    (this.#keys ??= new UsedKeys()).add(route);
  }

  withdrawFrom(route: Route): Promise<void> {
    return this.branches.withdrawFrom(route);
  }

  get #wantsSnapshot(): boolean {
    return this.#modes.isolation === 'repeatable read' || this.#modes.isolation === 'serializable';
  }

  /** A branch that can write, or has state, serves every role. One that only read is left when its replica falls behind. */
  #branchFor(
    search: ReplicaSearch,
    { readOnly }: { readonly readOnly: boolean },
  ): Branch | undefined {
    const { route } = search;
    const near = this.branches.all.filter((one) => isSameDatabase(one.route, route));
    const binding = near.find(({ isWritable, isPinned }) => isWritable || isPinned);
    if (binding || !readOnly) return binding;
    return near.findLast(
      (one) => one.route.role === route.role && (this.#wantsSnapshot || search.allows(one)),
    );
  }

  /** A custom role may reach a database as another user, and must see what the transaction has written or set there. */
  #siblingOf(route: Route): Branch | undefined {
    return this.branches.all.find(
      (branch) =>
        (branch.isPinned || this.branches.isClaimed(branch)) &&
        branch.route.manager === route.manager &&
        branch.route.shard === route.shard &&
        branch.route.writer.first.database === route.writer.first.database,
    );
  }

  #checkoutOf(
    branch: Branch,
    use: {
      readonly route: Route;
      readonly savepoints: readonly string[];
      readonly claims: boolean;
      readonly hasBegun: boolean;
    },
  ): Checkout {
    const { route, savepoints, hasBegun } = use;
    return {
      pool: branch.pool,
      connection: branch.connection,
      reason: 'transaction',
      isReplica: branch.isReplica,
      isReadOnly: false,
      autocommits: false,
      isPinned: branch.isPinned,
      hasBegun,
      hasSnapshot: hasBegun && this.#wantsSnapshot,
      send: (request) => {
        this.branches.record(branch, route, request.statement, use);
        return branch.send(request, savepoints);
      },
      checkin: (reply) => {
        if (!reply && !hasBegun) branch.end();
      },
    };
  }

  /** Has the server refuse a write that is hidden in a read. Where the blocks allow one, it is a second database's. */
  #refusingWrites(checkout: Checkout, route: Route): Checkout {
    const explain = (reply: Reply): Reply =>
      reply.error instanceof ReadOnlyError && !route.readOnly
        ? { ...reply, error: this.branches.crosses(route) }
        : reply;
    return {
      ...checkout,
      isReadOnly: true,
      send: (request) => checkout.send(request).then(explain),
    };
  }
}
