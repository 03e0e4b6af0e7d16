import type { DatabaseConfig } from '../../config/database-config';
import { serverOf } from '../../pool/budget';
import { destinationOf } from '../../postgres/destination';
import { checkDirect } from '../../postgres/pgbouncer';
import { onOwnSession, openVisit, type ClientWork, type Visit } from './client';
import { loginOf, type Identities } from './identities';
import { poolingOf } from './pooled-session';

/** The sessions that a task may have open, busy or idle. */
export interface SessionLimits {
  readonly total: number;
  onServer(server: string): number;
}

export interface SessionOptions {
  /** Whether the task will use this database again. If so, the session is reset and kept open. */
  readonly returns?: boolean | undefined;
}

interface Idle {
  readonly key: string;
  readonly server: string;
  readonly visit: Visit;
  readonly timer: NodeJS.Timeout;
}

/** Less than the 5 s for which another process's CREATE or DROP DATABASE waits for a session to end. */
const IDLE_MS = 4000;

/**
 * Lets the steps of a task share one login to a database. Idle sessions are closed when a new one
 * would exceed the limits. Outside `keeping`, each session ends with its work.
 */
export class TaskSessions {
  readonly #identities: Identities;
  #limits: SessionLimits | undefined;
  /** Oldest first. */
  readonly #idle = new Set<Idle>();
  /** The server of each session that is in use or logging in. */
  readonly #busy: string[] = [];
  readonly #closing = new Set<Promise<void>>();

  constructor(identities: Identities) {
    this.#identities = identities;
  }

  /** Keeps sessions for the length of `work`, and then ends them. */
  async keeping<T>(limits: SessionLimits, work: () => Promise<T>): Promise<T> {
    this.#limits = limits;
    try {
      return await work();
    } finally {
      await this.stopKeeping();
    }
  }

  /**
   * Closes the idle sessions. Call it before work that opens its own connections, so that the
   * limits hold.
   */
  async stopKeeping(): Promise<void> {
    this.#limits = undefined;
    for (const idle of this.#idle) this.#close(idle);
    await Promise.all(this.#closing);
  }

  /** Runs work that changes no session state, so the session can be reused as it is. */
  withClient<T>(config: DatabaseConfig, work: ClientWork<T>): Promise<T> {
    return this.#use(config, work, async () => true);
  }

  /** Runs work that takes locks or changes settings. The session is then reset or closed. */
  async withOwnSession<T>(
    config: DatabaseConfig,
    work: ClientWork<T>,
    { returns = false }: SessionOptions = {},
  ): Promise<T> {
    checkDirect(config);
    return await this.#use(
      config,
      onOwnSession(config, work),
      async ({ login }) => returns && Boolean(await login.ask('DISCARD ALL').catch(() => false)),
    );
  }

  /** Whether `withOwnSession` works on this entry. It does not where a pooler shares sessions. */
  async canOwn(config: DatabaseConfig): Promise<boolean> {
    if (config.pgbouncer) return false;
    const pooling = await this.withClient(config, (_client, { login, destination }) =>
      poolingOf(config, login, destination),
    );
    return pooling !== 'transaction';
  }

  async #use<T>(
    config: DatabaseConfig,
    work: ClientWork<T>,
    makeClean: (visit: Visit) => Promise<boolean>,
  ): Promise<T> {
    const [key, server] = [`${config.name}\0${loginOf(config)}`, serverOf(config)];
    let visit: Visit | undefined;
    let isKept = false;
    this.#busy.push(server);
    try {
      visit = (await this.#reuse(config, key)) ?? (await this.#open(config));
      const result = await work(visit.login.client, visit);
      // A pooled session is never kept, since the pooler may need it for the task's next login.
      const mayKeep = this.#limits && !visit.destination.isPooled;
      if (mayKeep && (await makeClean(visit))) isKept = this.#keep(key, server, visit);
      return result;
    } finally {
      if (!isKept) await visit?.login.close();
      this.#busy.splice(this.#busy.indexOf(server), 1);
    }
  }

  /** Undefined if there is no idle session, or if its server has ended it meanwhile. */
  async #reuse(config: DatabaseConfig, key: string): Promise<Visit | undefined> {
    const idle = [...this.#idle].find((one) => one.key === key);
    if (!idle) return undefined;
    this.#take(idle);
    const { login } = idle.visit;
    try {
      return { login, destination: await destinationOf(config, login) };
    } catch {
      await login.close();
      return undefined;
    }
  }

  async #open(config: DatabaseConfig): Promise<Visit> {
    this.#makeRoom(serverOf(config));
    await Promise.all(this.#closing);
    return await openVisit(config, { identities: this.#identities });
  }

  #keep(key: string, server: string, visit: Visit): boolean {
    if (!this.#limits) return false;
    const idle: Idle = { key, server, visit, timer: setTimeout(() => this.#close(idle), IDLE_MS) };
    this.#idle.add(idle);
    return true;
  }

  #makeRoom(server: string): void {
    if (!this.#limits) return;
    const beside = [...this.#idle].filter((idle) => idle.server === server);
    const open = beside.length + this.#busy.filter((one) => one === server).length;
    this.#closeOldest(beside, open - this.#limits.onServer(server));
    this.#closeOldest([...this.#idle], this.#idle.size + this.#busy.length - this.#limits.total);
  }

  #closeOldest(candidates: readonly Idle[], count: number): void {
    for (const idle of candidates.slice(0, Math.max(count, 0))) this.#close(idle);
  }

  #close(idle: Idle): void {
    this.#take(idle);
    const closing = idle.visit.login.close().finally(() => this.#closing.delete(closing));
    this.#closing.add(closing);
  }

  #take(idle: Idle): void {
    clearTimeout(idle.timer);
    this.#idle.delete(idle);
  }
}
