import { randomUUID } from 'node:crypto';
import type { IncomingMessage, RequestListener, ServerResponse } from 'node:http';
import { connectedTo, type ConnectionHandler } from 'connects-to';
import type { Pool } from 'pg';
import { DocumentRecord } from './connection-classes';
import { serveDocument } from './documents';
import { forward } from './forward';
import type { Node } from './nodes';

/** Lower case only, since another spelling of an id would hash to another shard. */
const DOCUMENT = /^(?:GET|PUT) \/documents\/([\da-f]{8}(?:-[\da-f]{4}){3}-[\da-f]{12})$/;

/** Serves what has no key and what this node owns, and forwards the rest. */
export function router(
  handler: ConnectionHandler,
  pool: Pool,
  nodes: readonly Node[],
  self: Node,
): RequestListener {
  async function route(request: IncomingMessage, response: ServerResponse): Promise<void> {
    // The id decides the owner, so a create gets one before it is routed.
    if (request.method === 'POST' && request.url === '/documents') {
      request.method = 'PUT';
      request.url = `/documents/${randomUUID()}`;
    }
    const id = DOCUMENT.exec(`${request.method} ${request.url}`)?.[1];
    if (id) {
      const shard = await handler.shardFor(DocumentRecord, id);
      const owner = nodes.find(({ shards }) => shards.includes(shard)) as Node;
      if (owner !== self) return await forward(request, response, self, owner);
    }

    response.setHeader('x-served-by', self.name);
    if (id)
      await connectedTo({ key: id, lock: true }, () => serveDocument(pool, id, request, response));
    else response.writeHead(request.url === '/health' ? 200 : 404).end();
  }

  return (request, response) => {
    route(request, response).catch((error: unknown) => {
      console.error(error);
      response.writeHead(500).end();
    });
  };
}
