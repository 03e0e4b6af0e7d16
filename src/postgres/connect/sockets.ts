import { once } from 'node:events';
import { connect, type Socket } from 'node:net';
import { connect as connectTls, type TLSSocket } from 'node:tls';
import type { DatabaseConfig } from '../../config/database-config';
import { tlsOptions } from './tls';

const SSL_REQUEST = Buffer.from([0, 0, 0, 8, 4, 210, 22, 47]);

/** Lets whoever connects with a config see its sockets, before the login has ended. */
export const socketWatchers = new WeakMap<DatabaseConfig, (socket: Socket) => void>();

/** The sockets of one attempt to connect, so that a failure at any step can close them all. */
export class Sockets {
  readonly #config: DatabaseConfig;
  readonly #signal: AbortSignal;
  readonly #sockets: Socket[] = [];

  constructor(config: DatabaseConfig, signal: AbortSignal) {
    this.#config = config;
    this.#signal = signal;
  }

  async open(): Promise<Socket> {
    this.#signal.throwIfAborted();
    const { address, hosts, keepAlive, keepAliveIdle } = this.#config.parameters;
    const host = hosts[0]?.hostaddr ?? address.host;
    const socket = this.#track(
      host.startsWith('/')
        ? connect({ path: `${host}/.s.PGSQL.${address.port}` })
        : connect({ host, port: address.port }),
    );
    socketWatchers.get(this.#config)?.(socket);
    await once(socket, 'connect', { signal: this.#signal });
    return socket.setNoDelay(true).setKeepAlive(keepAlive, keepAliveIdle * 1000);
  }

  /** After a no, the same socket goes on in plain text. pg would need a new one. */
  async offersTls(socket: Socket): Promise<boolean> {
    socket.write(SSL_REQUEST);
    const answer = await new Promise<string>((resolve, reject) => {
      socket.once('data', (data: Buffer) => resolve(data.toString('latin1')));
      socket.once('error', reject);
      socket.once('close', () => reject(new Error('Connection terminated unexpectedly')));
    });
    // Bytes after the answer came unencrypted, from anyone on the path.
    if (answer === 'S' || answer === 'N') return answer === 'S';
    throw new Error('The server did not answer the request for TLS as PostgreSQL does.');
  }

  async encrypt(socket: Socket): Promise<TLSSocket> {
    const options = await tlsOptions(this.#config);
    this.#signal.throwIfAborted();
    if (socket.destroyed) throw new Error('Connection terminated unexpectedly');
    const secure = this.#track(connectTls({ ...options, socket }));
    await once(secure, 'secureConnect', { signal: this.#signal });
    return secure;
  }

  destroy(): void {
    for (const socket of this.#sockets.splice(0).reverse()) socket.destroy();
  }

  #track<T extends Socket>(socket: T): T {
    // Between two steps nothing else listens, and an unheard error ends the process.
    socket.on('error', () => {});
    this.#sockets.push(socket);
    return socket;
  }
}
