import type { DatabaseConfig } from '../config/database-config';
import { ConfigurationError } from '../errors';
import { Connection } from '../postgres/connection';
import { findPassword } from '../postgres/password';
import { readWal, type WalReading } from '../postgres/wal';

export type Finding =
  | { readonly is: 'up'; readonly wal?: WalReading | undefined; readonly roundTripMs?: number }
  | { readonly is: 'down' | 'silent'; readonly error: Error };

const UNREACHABLE = /^(E(CONN|HOST|NET|PIPE|NOTFOUND|AI_|NOENT|TIMEDOUT)|57P0)/;
/** A timer that is this late shows that our own process stood still, and not the server. */
const STALL_MS = 250;

/** Asks one server how it is, through a connection of its own that never keeps the process alive. */
export class Probe {
  #connection: Connection | undefined;
  /** Changes whenever what is under way should be dropped. */
  #round = 0;

  async ask(config: DatabaseConfig): Promise<Finding> {
    const reused = this.#connection !== undefined && !this.#connection.lost;
    let own = config;
    try {
      if (!reused) own = await probeConfigOf(config);
    } catch {
      // A password that cannot be had says nothing about the server.
      return { is: 'up' };
    }
    const finding = await within(config.probeTimeout * 1000, this.#read(own));
    if (finding.is !== 'up') this.#drop(finding.error);
    // One backend may have been killed on a server that is well.
    return reused && finding.is === 'down' ? await this.ask(config) : finding;
  }

  async close(): Promise<void> {
    const connection = this.#connection;
    if (connection?.busy) this.#drop(new Error('the probe was closed'));
    this.#round++;
    this.#connection = undefined;
    await connection?.close();
  }

  async #read(config: DatabaseConfig): Promise<Finding> {
    const round = this.#round;
    try {
      const kept = this.#connection?.lost ? undefined : this.#connection;
      const connection = kept ?? (await Connection.open(config));
      if (round !== this.#round) return await connection.close().then(() => ({ is: 'up' }));
      this.#connection = connection;
      connection.keepProcessAlive(false);
      const began = performance.now();
      const wal = await readWal(connection);
      return { is: 'up', wal, roundTripMs: performance.now() - began };
    } catch (thrown) {
      const error = thrown as Error & { code?: string };
      if (round !== this.#round || error instanceof ConfigurationError) return { is: 'up' };
      // A server that refuses this login, or is full, is still there.
      const isDown =
        !error.code || error.code === 'DATABASE_UNAVAILABLE' || UNREACHABLE.test(error.code);
      return isDown ? { is: 'down', error } : { is: 'up' };
    }
  }

  #drop(error: Error): void {
    this.#round++;
    this.#connection?.destroy(error);
    this.#connection = undefined;
  }
}

/** The password is fetched first, since a slow token service is not a frozen server. */
async function probeConfigOf(config: DatabaseConfig): Promise<DatabaseConfig> {
  const password =
    typeof config.password === 'function' ? await findPassword(config) : config.password;
  return config.with({
    ...(password !== undefined && { password }),
    application_name: 'connects-to probe',
    connect_timeout: config.probeTimeout && config.probeTimeout + 1,
  });
}

function within(ms: number, finding: Promise<Finding>): Promise<Finding> {
  if (ms === 0) return finding;
  return new Promise((resolve) => {
    let timer: NodeJS.Timeout;
    const wait = (delay: number): void => {
      const due = performance.now() + delay;
      timer = setTimeout(() => {
        if (performance.now() - due > STALL_MS) return wait(ms / 2);
        const error = new Error(`it did not answer within ${ms / 1000} s`);
        // An answer that has arrived is read before this runs.
        setImmediate(resolve, { is: 'silent', error });
      }, delay);
    };
    wait(ms);
    void finding.then(resolve).finally(() => clearTimeout(timer));
  });
}
