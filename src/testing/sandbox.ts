import type { QueryResult } from 'pg';
import type { ConnectionHandler } from '../connections/connection-handler';
import type { ReplicaSet } from '../connections/replica-set';
import { childFrame, currentFrame } from '../context/frame';
import { Session } from '../sessions/session';
import { ConfigurationError, ConnectsToError } from '../errors';
import { Request } from '../postgres/request';
import { Borrower } from '../routing/borrower';
import { aborted, isInFailedTransaction } from '../transactions/branch';
import { Enclosure } from '../transactions/stack';
import { standIns, type Branch, type Route, type StandIn } from '../routing/route';
import { Scope } from '../transactions/node';
import { Transaction } from '../transactions/transaction';
import { topologyForTests } from './production';

const sandboxes = new WeakMap<object, Transactions[]>();

/** The open transactions of one test. */
export interface Sandbox {
  /** Undoes all that was written since the sandbox began, and ends it. */
  rollback(): Promise<void>;
}

/**
 * From now until `rollback`, all of the handler's work runs in one transaction on each writer.
 * Reads that are routed to a replica run there too, and so see the test's rows.
 */
export function beginSandbox(handler: ConnectionHandler): Sandbox {
  const topology = topologyForTests('beginSandbox', handler);
  const all = sandboxes.get(topology) ?? [];
  if (all.at(-1)?.lastSession === Infinity) {
    throw new ConfigurationError('This handler is in a sandbox already. Roll that one back first.');
  }
  const sandbox = new Transactions();
  sandboxes.set(topology, all);
  all.push(sandbox);
  // A block that began in a sandbox stays in it. Work that outlives its test then commits nothing.
  standIns.set(topology, (session) => {
    const own = session && all.findLast(({ firstSession }) => firstSession < session.id);
    if (own && session.id < own.lastSession) return own;
    return sandbox.lastSession === Infinity ? sandbox : undefined;
  });
  return { rollback: () => sandbox.rollback() };
}

/** The app's transactions keep their own rules, and only their branches become savepoints. */
class Transactions implements StandIn {
  readonly firstSession = new Session().id;
  lastSession = Infinity;
  readonly #roots = new Map<string, Scope>();
  readonly #branches = new WeakMap<Transaction, SavepointBranch[]>();

  async run(route: Route, request: Request): Promise<QueryResult> {
    const readOnly = route.readOnly !== undefined;
    const branch = new SavepointBranch(this.#parentFor(route), route, route.databases, readOnly);
    try {
      const result = await branch.run(request, []);
      await branch.commit();
      return result;
    } finally {
      await branch.rollback();
    }
  }

  branch(transaction: Transaction, route: Route, databases: ReplicaSet, readOnly: boolean): Branch {
    const branch = new SavepointBranch(
      this.#parentFor(route, transaction),
      route,
      databases,
      readOnly,
    );
    this.#branches.set(transaction, [branch, ...(this.#branches.get(transaction) ?? [])]);
    return branch;
  }

  async rollback(): Promise<void> {
    this.lastSession = Math.min(this.lastSession, new Session().id);
    await Promise.all(
      [...this.#roots.values()].map(async (root) => {
        await root.rollback();
        root.transaction.borrower.close();
      }),
    );
  }

  // Code inside a transaction would wait for ever for that transaction's savepoint to end.
  #parentFor(route: Route, own?: Transaction): Scope {
    if (this.lastSession < Infinity) {
      throw new ConnectsToError(
        'TRANSACTION_CLOSED',
        "A query was made after its test's sandbox was rolled back. Await it inside the test.",
      );
    }
    const { location } = route.home;
    const around = Enclosure.of(currentFrame())?.transactions ?? [];
    for (const transaction of own ? [own, ...around] : around) {
      for (const { innermost, route: other } of this.#branches.get(transaction) ?? []) {
        if (innermost && other.home.location === location) return innermost;
      }
    }
    let root = this.#roots.get(location);
    if (!root) {
      const writing = childFrame(undefined, { role: 'writing' });
      this.#roots.set(location, (root = new Scope(new Transaction(new Borrower(), {}, writing))));
    }
    return root;
  }
}

class SavepointBranch implements Branch {
  readonly route: Route;
  onlyRead = true;
  readonly #databases: ReplicaSet;
  /** Its own scope, and then one for each of the app's savepoints. */
  readonly #scopes: { name?: string; scope: Scope }[];
  #guard: Request | undefined;

  constructor(parent: Scope, route: Route, databases: ReplicaSet, readOnly: boolean) {
    this.route = route;
    this.#databases = databases;
    this.#scopes = [{ scope: parent.nest({}) }];
    if (readOnly) this.#guard = new Request('SET LOCAL transaction_read_only = on');
  }

  get innermost(): Scope | undefined {
    return this.#scopes.findLast(({ scope }) => scope.state === 'open')?.scope;
  }

  async run(request: Request, savepoints: readonly string[]): Promise<QueryResult> {
    const route = { ...this.route, databases: this.route.home, standIn: undefined };
    const top = (): Scope => (this.#scopes.at(-1) as { scope: Scope }).scope;
    const guard = this.#guard;
    this.#guard = undefined;
    if (guard) await top().run(route, guard, true);
    for (const name of savepoints.slice(this.#scopes.length - 1)) {
      this.#scopes.push({ name, scope: top().nest({}) });
    }
    try {
      top().checkOpen();
      return await top().run(route, request, true);
    } finally {
      request.sentTo = this.#databases.first.config;
    }
  }

  // The server cannot tell this branch's writes from the rest of the test's, only whether it is aborted.
  async inspect(): Promise<{ wrote: boolean; hasSnapshot: boolean }> {
    await this.run(new Request('SELECT 1'), []).catch((error: unknown) => {
      throw isInFailedTransaction(error) ? aborted(this.route.home.first.config, undefined) : error;
    });
    return { wrote: false, hasSnapshot: false };
  }

  async release(savepoint: string): Promise<void> {
    await this.#takeFrom(savepoint)?.commit();
  }

  async rollbackTo(savepoint: string): Promise<void> {
    await this.#takeFrom(savepoint)?.rollback();
  }

  async commit(): Promise<void> {
    await this.#scopes[0]?.scope.commit();
  }

  async rollback(): Promise<void> {
    await this.#scopes[0]?.scope.rollback();
  }

  end(): void {}

  #takeFrom(savepoint: string): Scope | undefined {
    const at = this.#scopes.findIndex(({ name }) => name === savepoint);
    return at < 0 ? undefined : this.#scopes.splice(at)[0]?.scope;
  }
}
