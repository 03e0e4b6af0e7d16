import { readFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import type { QueryResultRow } from 'pg';
import { until } from '../support/until';
import { selfSignedCertificate, type Certificate } from './certificate';
import { freePort, LOOPBACK } from './free-port';
import { caughtUp, query, SUPERUSER, type Address } from './query';
import { ServerDirectory } from './server-directory';

type Settings = Record<string, string | number | boolean>;

export interface ServerOptions {
  /** Lines of postgresql.conf. */
  settings?: Settings;
  /** Lines of pg_hba.conf, in place of trusting everyone. `postgres` keeps its Unix socket. */
  hba?: string[];
  /** `true` makes a self-signed certificate for `localhost`: see `certificateFile`. */
  tls?: boolean | Certificate;
}

const THROW_AWAY: Settings = {
  listen_addresses: LOOPBACK,
  fsync: false,
  full_page_writes: false,
  shared_buffers: '32MB',
  max_wal_size: '256MB',
  // One replica's base backup would otherwise recycle the WAL that another's is about to ask for.
  wal_keep_size: '128MB',
  // Shared memory in files goes with the folder, even after an immediate stop.
  dynamic_shared_memory_type: 'mmap',
  hot_standby_feedback: true,
  wal_retrieve_retry_interval: '100ms',
  timezone: 'UTC',
};
const OWN_ACCESS = [`local all ${SUPERUSER} trust`, `local replication ${SUPERUSER} trust`];
const TRUST_EVERYONE = ['local all all trust', `host all all ${LOOPBACK}/32 trust`];
const PORT_ATTEMPTS = 5;

/** A real PostgreSQL server that lasts no longer than this process. */
export class Server {
  readonly host = LOOPBACK;
  readonly username = SUPERUSER;
  readonly #directory = new ServerDirectory();
  readonly #options: ServerOptions;
  readonly #copies = new Set<Server>();
  readonly #replicas = new Set<Server>();
  #upstream: Server | undefined;
  #port = 0;
  #state: 'stopped' | 'running' | 'frozen' | 'destroyed' = 'stopped';

  private constructor(options: ServerOptions) {
    this.#options = options;
  }

  static startPrimary(this: void, options: ServerOptions = {}): Promise<Server> {
    return new Server(options).#create((directory) =>
      directory.run('initdb', [
        `--pgdata=${directory.data}`,
        `--username=${SUPERUSER}`,
        ...'--auth=trust --encoding=UTF8 --locale=C --no-sync'.split(' '),
      ]),
    );
  }

  get port(): number {
    return this.#port;
  }

  /** The folder of the Unix socket, which libpq takes as a host. */
  get socketDirectory(): string {
    return this.#directory.path;
  }

  /** The certificate that the server shows, when it was started with `tls`. */
  get certificateFile(): string {
    return join(this.#directory.path, 'server.crt');
  }

  url(database = 'postgres'): string {
    return `postgres://${this.username}@${this.host}:${this.port}/${database}`;
  }

  /** Runs SQL as the superuser, on a new connection, and returns the last statement's rows. */
  query<Row extends QueryResultRow = Record<string, unknown>>(
    sql: string,
    values?: unknown[],
    database?: string,
  ): Promise<Row[]> {
    return query<Row>({ ...this.#socket, database }, sql, values);
  }

  /** Starts a streaming replica, with this server's options under the given ones. */
  async startReplica(options: ServerOptions = {}): Promise<Server> {
    const settings = { ...this.#options.settings, ...options.settings };
    const replica = new Server({ ...this.#options, ...options, settings });
    this.#copies.add(replica);
    replica.#streamFrom(this);
    return replica.#create((directory) =>
      directory.run('pg_basebackup', [
        `--pgdata=${directory.data}`,
        `--host=${this.socketDirectory}`,
        `--port=${this.port}`,
        `--username=${SUPERUSER}`,
        // A slot keeps the WAL that a slow or stopped replica still needs.
        `--slot=${replica.#slot}`,
        ...'--create-slot --write-recovery-conf --checkpoint=fast --no-sync'.split(' '),
      ]),
    );
  }

  /** Waits until this server's running replicas have all that it has committed. */
  caughtUp(): Promise<void> {
    const running = [...this.#replicas].filter((replica) => replica.#state === 'running');
    return caughtUp(
      this.#socket,
      running.map((replica) => replica.#socket),
    );
  }

  /** Starts a stopped server again, on the same port. */
  async start(): Promise<void> {
    const log = this.#directory.write('server.log', '');
    try {
      await this.#control('start', `--log=${log}`, `--options=-p ${this.port}`);
    } catch (cause) {
      throw new Error(`PostgreSQL did not start:\n${readFileSync(log, 'utf8')}`, { cause });
    }
    this.#state = 'running';
  }

  /** `fast` tells clients why they are dropped; `immediate` is like a crash. */
  async stop(mode: 'fast' | 'immediate' = 'fast'): Promise<void> {
    await this.#control('stop', `--mode=${mode}`);
    this.#state = 'stopped';
  }

  /** Ends every process of the server with SIGKILL. `start()` then recovers from the crash. */
  async kill(): Promise<void> {
    await this.#directory.kill(this.port);
    this.#state = 'stopped';
  }

  /** Suspends every process of the server: it accepts connections, and never answers. */
  async freeze(): Promise<void> {
    await this.#directory.freeze();
    this.#state = 'frozen';
  }

  /** Does nothing to a server that is not frozen. */
  async thaw(): Promise<void> {
    if (this.#state !== 'frozen') return;
    this.#directory.thaw();
    this.#state = 'running';
  }

  /** Resolves once this replica has really stopped replaying. It still receives WAL. */
  async pauseReplay(): Promise<void> {
    await this.query('SELECT pg_wal_replay_pause()');
    await until(
      async () =>
        (await this.query("SELECT WHERE pg_get_wal_replay_pause_state() = 'paused'")).length,
    );
  }

  async resumeReplay(): Promise<void> {
    await this.query('SELECT pg_wal_replay_resume()');
  }

  /** Makes this replica a primary, on a new timeline. Its old primary is left as it is. */
  async promote(): Promise<void> {
    await this.#control('promote');
    this.#streamFrom(undefined);
  }

  /**
   * Streams from `primary` from now on. A running replica keeps its clients, a running primary is
   * restarted as a replica, and a stopped server stays stopped. Nothing is rewound, so this server
   * must hold no WAL that `primary` lacks: stop an old primary cleanly before the promotion.
   */
  async follow(primary: Server): Promise<void> {
    const demoting = this.#state === 'running' && !this.#upstream;
    if (demoting) await this.stop();
    await primary.query(
      `SELECT pg_create_physical_replication_slot($1, true)
       WHERE NOT EXISTS (SELECT FROM pg_replication_slots WHERE slot_name = $1)`,
      [this.#slot],
    );
    const source = `host=${primary.socketDirectory} port=${primary.port} user=${SUPERUSER}`;
    this.#directory.write('data/standby.signal', '');
    this.#directory.write(
      'data/postgresql.auto.conf',
      `primary_conninfo = '${source}'\nprimary_slot_name = '${this.#slot}'\n`,
    );
    this.#streamFrom(primary);
    if (demoting) await this.start();
    else if (this.#state === 'running') await this.#control('reload');
  }

  /** Ends this server and all made from it, and removes their files. Safe to call twice. */
  async destroy(): Promise<void> {
    this.#state = 'destroyed';
    const copies = [...this.#copies].map((copy) => copy.destroy());
    await Promise.all([...copies, this.#directory.remove()]);
  }

  get #socket(): Address {
    return { host: this.socketDirectory, port: this.port };
  }

  get #slot(): string {
    return Buffer.from(basename(this.#directory.path)).toString('hex');
  }

  #streamFrom(primary: Server | undefined): void {
    if (this.#upstream) this.#upstream.#replicas.delete(this);
    if (primary) primary.#replicas.add(this);
    this.#upstream = primary;
  }

  #control(...args: string[]): Promise<void> {
    return this.#directory.run('pg_ctl', [...args, '--wait', `--pgdata=${this.#directory.data}`]);
  }

  async #create(fillData: (directory: ServerDirectory) => Promise<void>): Promise<this> {
    try {
      await fillData(this.#directory);
      await this.#configure();
      await this.#startOnFreePort();
      return this;
    } catch (error) {
      await this.destroy();
      throw error;
    }
  }

  async #configure(): Promise<void> {
    const settings = {
      ...THROW_AWAY,
      unix_socket_directories: this.socketDirectory,
      ...(await this.#tlsSettings()),
      ...this.#options.settings,
    };
    const lines = Object.entries(settings).map(
      ([name, value]) => `${name} = '${String(value).replaceAll("'", "''")}'`,
    );
    const hba = [...OWN_ACCESS, ...(this.#options.hba ?? TRUST_EVERYONE)];
    this.#directory.write('data/postgresql.conf', `${lines.join('\n')}\n`);
    this.#directory.write('data/pg_hba.conf', `${hba.join('\n')}\n`);
  }

  async #tlsSettings(): Promise<Settings> {
    const { tls } = this.#options;
    if (!tls) return {};
    const { cert, key, ca } =
      tls === true ? await selfSignedCertificate(this.socketDirectory) : tls;
    return {
      ssl: true,
      ssl_cert_file: this.#directory.write(basename(this.certificateFile), cert),
      ssl_key_file: this.#directory.write('server.key', key),
      ssl_ca_file: ca ? this.#directory.write('client-ca.crt', ca) : '',
    };
  }

  async #startOnFreePort(): Promise<void> {
    for (let attempt = 1; ; attempt++) {
      this.#port = await freePort();
      try {
        return await this.start();
      } catch (error) {
        // Another process can take the port between our look and the server's bind.
        const taken = String(error).includes('Address already in use');
        if (!taken || attempt === PORT_ATTEMPTS) throw error;
      }
    }
  }
}

export const startServer = Server.startPrimary;
