import { connect, type Socket } from 'node:net';
import type { Client } from 'pg';

const CANCEL_REQUEST = 80_877_102;
const REPEAT_MS = 250;
const PATIENCE_MS = 2000;

/**
 * Asks the server to cancel what a client is running, until the returned function is called. It
 * asks again, since a server ignores a cancel that overtakes its statement.
 */
export function cancelQuery(client: Client, giveUp: () => void): () => void {
  sendCancel(client);
  const repeat = setInterval(() => sendCancel(client), REPEAT_MS);
  const deadline = setTimeout(giveUp, PATIENCE_MS);
  return () => {
    clearInterval(repeat);
    clearTimeout(deadline);
  };
}

function sendCancel(client: Client): void {
  const { processID, secretKey } = client as Client & { processID: number; secretKey: number };
  const message = Buffer.alloc(16);
  for (const [at, word] of [message.length, CANCEL_REQUEST, processID, secretKey].entries()) {
    message.writeInt32BE(word, at * 4);
  }
  // A host's name may stand for several servers, and only this one knows the session.
  const { remoteAddress, remotePort } = client.connection.stream as Socket;
  const socket = client.host.startsWith('/')
    ? connect({ path: `${client.host}/.s.PGSQL.${client.port}` })
    : connect({ host: remoteAddress ?? client.host, port: remotePort ?? client.port });
  socket.on('error', () => {});
  socket.setTimeout(PATIENCE_MS, () => socket.destroy());
  // PgBouncer drops a cancel whose sender hangs up first, so the server is left to close.
  socket.resume().write(message);
}
