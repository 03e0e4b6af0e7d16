import type { IncomingMessage, ServerResponse } from 'node:http';
import { createProxyServer } from 'httpxy';
import type { Node } from './nodes';

const FORWARDED = 'x-forwarded-by-node';

const proxy = createProxyServer({ proxyTimeout: 30_000 });

/** Streams a request to its owner, and the answer back. */
export async function forward(
  request: IncomingMessage,
  response: ServerResponse,
  self: Node,
  owner: Node,
): Promise<void> {
  // Two nodes that disagree, as during a deploy, would else pass it back and forth for ever.
  // A client that sends this header gains only the refusal.
  if (request.headers[FORWARDED] !== undefined) {
    response
      .writeHead(508)
      .end(`${self.name} does not own this key. Compare the nodes' nodes.yml.\n`);
    return;
  }
  try {
    await proxy.web(request, response, { target: owner.url, headers: { [FORWARDED]: self.name } });
  } catch {
    if (response.headersSent) response.destroy();
    else response.writeHead(502).end(`${owner.name} did not answer.\n`);
  }
}
