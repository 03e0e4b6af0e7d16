import type { QueryResult } from 'pg';
import type { Topology } from '../connections/topology';
import type { Frame } from '../context/frame';
import { ConfigurationError, CrossDatabaseError, ReadOnlyError } from '../errors';
import type { Request } from '../postgres/request';
import { beginStatement, type TransactionModes } from '../sql/transaction-control';
import type { Borrower } from '../routing/borrower';
import { ConnectionBranch } from './branch';
import { committing, mayWrite, tellSessions } from '../sessions/commits';
import { watchfulSession } from '../sessions/replay';
import { Pins } from './pinned-topology';
import { describeRoute, guardIn, refusal, type Branch, type Route } from '../routing/route';
import { Search } from '../routing/search';
import { commitInTwoPhases } from './two-phase/commit';

export const READ_ONLY_TRANSACTION =
  'its transaction is read-only, as is any that is opened while writes are prevented. Open the transaction inside the writing block.';

/**
 * One transaction over whichever databases it touches. The first that it writes or locks owns it,
 * and no other may be written, unless it commits in two phases. Its caller sends one thing at a time.
 */
export class Transaction {
  /** The route of its latest statement. */
  lastRoute: Route | undefined;
  readonly openedAt = performance.now();
  readonly borrower: Borrower;
  readonly twoPhase: boolean;
  /** Set if it has committed, and a database is yet to learn of that. */
  unfinished: Error | undefined;
  readonly #modes: TransactionModes;
  readonly #frame: Frame | undefined;
  readonly #branches = new Map<string, Branch>();
  readonly #pins = new Map<Topology, Pins>();
  /** A route for each session and database that it may have written for. */
  readonly #written: Route[] = [];
  #changedSettings = false;
  /** The branches that are known to have written or locked, in that order. */
  readonly #claimed = new Set<Branch>();
  /** Once set, nothing is committed, even if the caller swallowed the error. */
  #doom: Error | undefined;

  constructor(
    borrower: Borrower,
    modes: TransactionModes,
    frame: Frame | undefined,
    twoPhase = false,
  ) {
    this.borrower = borrower;
    this.twoPhase = twoPhase;
    this.#modes = { ...modes };
    this.#frame = frame;
    this.#changedSettings = borrower.hasState;
  }

  get ownerRoute(): Route | undefined {
    return this.#owner?.route;
  }

  set isolation(level: TransactionModes['isolation']) {
    this.#modes.isolation = level;
  }

  pinsOn(topology: Topology): Pins {
    let pins = this.#pins.get(topology);
    if (!pins) this.#pins.set(topology, (pins = new Pins()));
    return pins;
  }

  /** Takes what `SET TRANSACTION` or a nested transaction asks for, if that is still possible. */
  adopt({ isolation, deferrable, readOnly }: TransactionModes, isOutermost: boolean): void {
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

  async run(
    route: Route,
    request: Request,
    savepoints: readonly string[],
    holding: boolean,
  ): Promise<QueryResult> {
    if (this.#doom) throw this.#doom;
    const { statement } = request;
    const home = route.home.location;
    const readOnly = this.#modes.readOnly || guardIn(this.#frame, route) || route.home.isReplica;
    if (statement.write && readOnly) throw refusal(statement, route, READ_ONLY_TRANSACTION);
    const claims = !readOnly && (statement.write !== undefined || statement.locks);
    // With no snapshot to keep, a read-only one moves on to a copy that has the session's new writes.
    const session =
      this.#wantsSnapshot || route.databases === route.home ? undefined : watchfulSession(route);
    const epoch = session ? `${session.id}.${session.revision}` : '';
    const key = readOnly && !this.#branches.has(home) ? `${route.role} ${epoch} ${home}` : home;
    this.lastRoute = route;

    let branch = this.#branches.get(key) ?? (claims ? undefined : this.#sibling(route));
    const isPlain = !readOnly && !claims && !statement.marksTransaction;
    if (!branch && isPlain && route.databases !== route.home) {
      return await this.borrower.run(route, request, holding);
    }
    if (!readOnly && (!branch || claims) && !this.#owner && this.#branches.size > 0) {
      await this.#review(branch);
    }
    if (claims && this.#owner && this.#owner !== branch && !this.twoPhase)
      throw this.#crosses(route);
    const mayJoin = this.twoPhase && statement.opaque;
    if (!branch && isPlain && this.#owner && !this.#wantsSnapshot && !mayJoin) {
      return await this.#readElsewhere(route, request, holding);
    }

    if (!branch) {
      const databases = readOnly ? route.databases : route.home;
      branch = route.standIn?.branch(this, route, databases, Boolean(readOnly));
      if (!branch) {
        const taken = this.borrower.take(new Search(route, databases), holding);
        const loan = taken instanceof Promise ? await taken : taken;
        const begin = beginStatement({ ...this.#modes, readOnly: Boolean(readOnly) });
        branch = new ConnectionBranch(this.borrower, loan, route, begin);
      }
      this.#branches.set(key, branch);
    }
    const checking = request.lastCheck?.();
    if (checking) await checking;
    if (claims) this.#claimed.add(branch);
    const isKnown = ({ session, home: known }: Route): boolean =>
      session === route.session && known === route.home;
    if (mayWrite(statement, Boolean(readOnly)) && !this.#written.some(isKnown))
      this.#written.push(route);
    if (statement.locks || statement.marksSession || statement.marksTransaction)
      branch.onlyRead = false;
    this.#changedSettings ||= statement.marksSession || statement.marksTransaction;
    request.reason = 'transaction';
    return await branch.run(request, savepoints);
  }

  hasBegunOn({ home }: Route): boolean {
    return [...this.#branches.values()].some(({ route }) => route.home.location === home.location);
  }

  /** Takes back its first statement on a database, which failed, as if it had never been sent. */
  async withdrawFrom({ home }: Route): Promise<void> {
    for (const [key, branch] of this.#branches) {
      if (branch.route.home.location !== home.location) continue;
      await branch.rollback();
      branch.end();
      this.#branches.delete(key);
      this.#claimed.delete(branch);
    }
  }

  async release(savepoint: string): Promise<void> {
    if (this.#doom) throw this.#doom;
    for (const branch of this.#branches.values()) await branch.release(savepoint);
  }

  async rollbackTo(savepoint: string): Promise<void> {
    for (const branch of this.#branches.values()) await branch.rollbackTo(savepoint);
  }

  /** If it throws, the caller rolls back. */
  async commit(): Promise<void> {
    if (this.#doom) throw this.#doom;
    if (this.twoPhase && this.#branches.size > 1) return await this.#commitSeveral();
    if (this.#branches.size > 1) await this.#review(this.#owner);
    // The owner goes last, so that any failure still leaves nothing committed.
    const last = this.#owner ?? [...this.#branches.values()].at(-1);
    for (const branch of this.#branches.values()) if (branch !== last) await branch.commit();
    if (last) await committing(this.#written, this.#changedSettings, last.commit());
    this.#end();
  }

  async rollback(): Promise<void> {
    for (const branch of this.#branches.values()) await branch.rollback();
    this.#end();
  }

  async #commitSeveral(): Promise<void> {
    const writers = await this.#writers();
    const rest = [...this.#branches.values()].filter((branch) => !writers.includes(branch));
    // A lock must outlast the writes that it guards, and a stand-in cannot say whether it wrote.
    const late = rest.filter(({ onlyRead, route }) => !onlyRead || route.standIn);
    for (const branch of rest) if (!late.includes(branch)) await branch.commit();

    const commit = async (): Promise<void> => {
      if (writers.length < 2) return await writers[0]?.commit();
      // Only a branch with a connection of its own reports a write.
      this.unfinished = await commitInTwoPhases(writers as ConnectionBranch[]);
    };
    await committing(this.#written, this.#changedSettings, commit());
    if (this.unfinished) tellSessions(this.#written, this.#changedSettings, true);
    for (const branch of late) await branch.commit().catch(() => branch.rollback());
    this.#end();
  }

  /** The owner comes first, and is not even asked if no other has written. */
  async #writers(): Promise<Branch[]> {
    const owner = this.#owner;
    const writers: Branch[] = [];
    for (const branch of this.#branches.values())
      if (branch !== owner && (await branch.inspect()).wrote) writers.push(branch);
    if (owner && (writers.length === 0 || (await owner.inspect()).wrote)) writers.unshift(owner);
    return writers;
  }

  get #owner(): Branch | undefined {
    return this.#claimed.values().next().value;
  }

  get #wantsSnapshot(): boolean {
    return this.#modes.isolation === 'repeatable read' || this.#modes.isolation === 'serializable';
  }

  /** A custom role may reach a written database as another user, and must see its writes. */
  #sibling({ manager, shard, home }: Route): Branch | undefined {
    for (const branch of this.#claimed) {
      const { route } = branch;
      const isSameShard = route.manager === manager && route.shard === shard;
      if (isSameShard && route.home.first.database === home.first.database) return branch;
    }
    return undefined;
  }

  /**
   * Finds a write that the lexer could not see on the other databases. Those that were only read,
   * and keep no snapshot, give their connection back.
   */
  async #review(except: Branch | undefined): Promise<void> {
    for (const [key, branch] of this.#branches) {
      if (branch === except) continue;
      const { wrote, hasSnapshot } = await branch.inspect();
      if (wrote && this.#owner && !this.twoPhase) throw this.#crosses(branch.route);
      if (wrote) this.#claimed.add(branch);
      else if (branch.onlyRead && !hasSnapshot) {
        await branch.commit();
        this.#branches.delete(key);
        branch.end();
      }
    }
  }

  async #readElsewhere(route: Route, request: Request, holding: boolean): Promise<QueryResult> {
    try {
      return await this.borrower.run(
        { ...route, readOnly: READ_ONLY_TRANSACTION },
        request,
        holding,
      );
    } catch (error) {
      throw error instanceof ReadOnlyError && !route.readOnly ? this.#crosses(route) : error;
    }
  }

  #crosses(route: Route): Error {
    const owner = describeRoute((this.#owner as Branch).route);
    const cure = this.twoPhase
      ? 'That write was hidden in a plain read: write or lock a row of that database first.'
      : 'Use a transaction for each database, or transaction(fn, { twoPhase: true }).';
    return (this.#doom = new CrossDatabaseError(
      `A transaction that has written or locked ${owner} tried the same with ${describeRoute(route)}. Nothing is committed. ${cure}`,
    ));
  }

  #end(): void {
    for (const branch of this.#branches.values()) branch.end();
    this.#branches.clear();
  }
}
