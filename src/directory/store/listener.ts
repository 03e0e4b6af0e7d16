import type { Socket } from 'node:net';
import type { Client } from 'pg';
import type { DatabaseConfig } from '../../config/database-config';
import { runInFrame } from '../../context/frame';
import { openClient } from '../../postgres/connect/open-client';
import { queryUnwrapped } from '../../postgres/unwrapped';
import type { Watcher } from './store';
import { CHANNEL } from './tables';

const FIRST_BACKOFF_MS = 50;
const LONGEST_BACKOFF_MS = 2000;

/** Hears of a directory's changes, on a connection of its own that lets the process exit. */
export class Listener {
  readonly #config: DatabaseConfig;
  readonly #kind: string;
  readonly #watcher: Watcher;
  #client: Client | undefined;
  #timer: NodeJS.Timeout | undefined;
  #failures = 0;
  #closed = false;
  /** Resolves after its first try. What is read from then on misses no change. */
  readonly tried: Promise<void>;

  constructor(config: DatabaseConfig, kind: string, watcher: Watcher) {
    this.#config = config;
    this.#kind = kind;
    this.#watcher = watcher;
    this.tried = runInFrame(undefined, () => this.#listen());
  }

  close(): void {
    this.#closed = true;
    clearTimeout(this.#timer);
    // With the goodbye written, there is no need to wait for a server that may be frozen.
    this.#client?.end(() => {});
  }

  async #listen(): Promise<void> {
    const client = await openClient(this.#config).catch(() => {});
    if (!client) return this.#retry();
    this.#client = client;
    if (this.#closed) return this.close();
    client.once('end', () => this.#retry());
    client.on('notification', ({ payload }) => this.#hear(payload));
    const deadline = setTimeout(() => client.connection.stream.destroy(), 5000);
    try {
      await queryUnwrapped(client, `LISTEN ${CHANNEL}`).finally(() => clearTimeout(deadline));
      (client.connection.stream as Socket).unref();
      // What changed while nobody listened is unknown.
      if (this.#failures > 0) this.#watcher();
      this.#failures = 0;
    } catch {
      client.connection.stream.destroy();
    }
  }

  #retry(): void {
    if (this.#closed) return;
    const backoff = Math.min(FIRST_BACKOFF_MS * 2 ** this.#failures++, LONGEST_BACKOFF_MS);
    this.#timer = setTimeout(
      () => void this.#listen(),
      backoff * (0.5 + Math.random() / 2),
    ).unref();
  }

  #hear(payload = ''): void {
    try {
      const { kind, key, shard } = JSON.parse(payload) as Record<string, string>;
      if (kind === this.#kind) this.#watcher(key === undefined ? { shard: shard ?? '' } : { key });
    } catch {
      this.#watcher();
    }
  }
}
