import { once } from 'node:events';
import { connect, createServer, type AddressInfo, type Socket } from 'node:net';
import { setTimeout as pause } from 'node:timers/promises';
import { LOOPBACK } from './free-port';

export interface Proxy {
  readonly host: string;
  readonly port: number;
  /** Added to each round trip, by holding the server's answers back. It may change at any time. */
  latencyMs: number;
  /** How many it has accepted, whether or not the target was there. */
  readonly connections: number;
  /** Drops every connection, and stops listening. */
  close(): Promise<void>;
}

/** A TCP proxy in front of a loopback port. It never keeps this process alive. */
export async function startProxy(target: { port: number }): Promise<Proxy> {
  const sockets = new Set<Socket>();
  const listener = createServer({ noDelay: true }).listen(0, LOOPBACK).unref();
  await once(listener, 'listening');

  const proxy = {
    host: LOOPBACK,
    port: (listener.address() as AddressInfo).port,
    latencyMs: 0,
    connections: 0,
    async close() {
      for (const socket of sockets) socket.destroy();
      await new Promise((resolve) => listener.close(resolve));
    },
  };

  listener.on('connection', (client) => {
    proxy.connections++;
    const server = connect({ host: LOOPBACK, port: target.port, noDelay: true });
    for (const socket of [client, server]) {
      sockets.add(socket.unref());
      // `close` follows every error, and passes the loss on.
      socket.on('error', () => {}).on('close', () => sockets.delete(socket));
    }

    // One chain keeps the answers in order when the latency drops.
    let delivered: Promise<unknown> = Promise.resolve();
    const later = (deliver: () => unknown) => {
      const due = proxy.latencyMs > 0 ? pause(proxy.latencyMs) : undefined;
      delivered = delivered.then(() => due).then(deliver);
    };
    client.pipe(server);
    client.on('close', () => server.destroy());
    server.on('data', (chunk) => later(() => client.write(chunk)));
    server.on('close', () => later(() => client.end()));
  });
  return proxy;
}
