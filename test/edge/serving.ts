import { once } from 'node:events';
import {
  createServer,
  request,
  type IncomingMessage,
  type OutgoingHttpHeaders,
  type RequestListener,
} from 'node:http';
import type { AddressInfo } from 'node:net';
import { text } from 'node:stream/consumers';
import { afterEach } from '@jest/globals';
import { startServer, type ServerOptions } from '../../src/directory/http/server/server';
import { LOOPBACK } from '../cluster/free-port';
import { useTenantApp } from '../directory/app';

export const TOKEN = 'a-token-for-tests';
export const BEARER = { authorization: `Bearer ${TOKEN}` };

export interface Sent {
  method?: string;
  headers?: OutgoingHttpHeaders;
  body?: string | Buffer;
}

/** Unlike `fetch`, it sends any header as it is given. */
export async function send(url: string, { body, ...options }: Sent = {}) {
  const sent = request(url, { ...options, agent: false }).end(body && Buffer.from(body));
  const [response] = (await once(sent, 'response')) as [IncomingMessage];
  return { status: response.statusCode, headers: response.headers, text: await text(response) };
}

/** Node writes a header as one byte for each character. */
export const asHeader = (key: string) => Buffer.from(key).toString('latin1');

/** The tenants' app, with servers that last for one test. */
export function useServing() {
  const stops: (() => Promise<unknown>)[] = [];
  afterEach(async () => {
    for (const stop of stops.splice(0).toReversed()) await stop();
  });
  const tenants = useTenantApp();

  return {
    ...tenants,
    atEnd: (stop: () => Promise<unknown>) => void stops.push(stop),
    placed: async () =>
      Object.fromEntries(
        (await tenants.app.query('primary', 'SELECT key, shard FROM connects_to.keys')).map(
          ({ key, shard }) => [key, shard],
        ),
      ) as Record<string, string>,
    /** What `connects-to serve` runs, in this process. */
    serve: async (
      options: Partial<ServerOptions> = {},
      owner = tenants.newProcess(),
      isStandIn = false,
    ) => {
      const faults: unknown[] = [];
      const server = await startServer(
        { handler: owner.handler, connectionClass: owner.Tenant, isStandIn },
        { token: TOKEN, port: 0, onFault: (error) => faults.push(error), ...options },
      );
      stops.push(() => server.close());
      return { ...server, faults, directory: owner.directory };
    },
    listen: async (listener: RequestListener) => {
      const server = createServer(listener).listen(0, LOOPBACK);
      await once(server, 'listening');
      stops.push(() => new Promise((resolve) => server.close(resolve).closeAllConnections()));
      return `http://${LOOPBACK}:${(server.address() as AddressInfo).port}`;
    },
  };
}
