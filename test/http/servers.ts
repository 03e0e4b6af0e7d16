import { once } from 'node:events';
import {
  createServer,
  type IncomingMessage,
  type RequestListener,
  type Server,
  type ServerResponse,
} from 'node:http';
import type { AddressInfo } from 'node:net';
import { afterEach } from '@jest/globals';
import type { databaseSelector } from 'connects-to/http';
import express from 'express';
import fastify, { type FastifyRequest } from 'fastify';

export type Selector = ReturnType<typeof databaseSelector<IncomingMessage | FastifyRequest>>;
/** Gives the body. If it throws, the framework answers 500. */
export type Route = (request: IncomingMessage, response: ServerResponse) => unknown;

const open: Server[] = [];
afterEach(() => {
  for (const server of open.splice(0)) server.close().closeAllConnections();
});

export async function listen(listener: RequestListener | Server) {
  const server = typeof listener === 'function' ? createServer(listener) : listener;
  open.push(server);
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
}

export const SERVERS: [string, (selectors: Selector[], route: Route) => Promise<string>][] = [
  [
    "Node's server",
    (selectors, route) =>
      listen((request, response) => {
        const answer = async () => response.end(JSON.stringify(await route(request, response)));
        const failed = () => void response.writeHead(500).end('{}');
        const step = (at: number) => (error?: Error) => {
          if (error) failed();
          else if (selectors[at]) selectors[at](request, response, step(at + 1));
          else answer().catch(failed);
        };
        step(0)();
      }),
  ],
  [
    'Express',
    (selectors, route) =>
      listen(
        express()
          .set('env', 'test')
          .use(...selectors, express.json())
          .use(async (request, response) => void response.json(await route(request, response))),
      ),
  ],
  [
    'Fastify',
    async (selectors, route) => {
      const app = fastify();
      for (const selector of selectors) app.addHook('onRequest', selector);
      app.all('*', async (request, reply) => JSON.stringify(await route(request.raw, reply.raw)));
      await app.ready();
      return listen(app.server);
    },
  ],
];
