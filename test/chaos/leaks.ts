import type { ConnectionHandler } from 'connects-to';
import type { Server } from '../cluster';
import { eventuallyNone } from './eventually';

/** Closes a handler whose work is done, and describes each connection that it held too long. */
export async function closeAndFindLeaks(
  handler: ConnectionHandler,
  servers: readonly Server[],
): Promise<string[]> {
  // Only the pool knows of a borrowed connection whose server has since been restarted.
  const lent = await eventuallyNone(() =>
    handler
      .connectionPoolList()
      .flatMap(({ name, busy }) => Array<string>(busy).fill(`still lent out by ${name}`)),
  );

  // `close()` cuts off what is still borrowed, so look before it too. Only probes may stay.
  const cleared = handler.clearAllConnections();
  const kept = await eventuallyNone(() =>
    backends(servers, "query ~* 'orders|^(begin|start|commit|rollback|discard)'"),
  );

  const closed = handler.close();
  const left = await eventuallyNone(() => backends(servers, 'true'));
  const leaks = [...lent, ...kept, ...left.map((backend) => `after close(), ${backend}`)];
  if (leaks.length === 0) await Promise.all([cleared, closed]);
  return leaks;
}

async function backends(servers: readonly Server[], condition: string): Promise<string[]> {
  // Our own connections come by the Unix socket, and so have no address.
  const found = servers.map((server) =>
    server.query<{ backend: string }>(`
      SELECT format('%s on port %s: %s', state, current_setting('port'), query) AS backend
      FROM pg_stat_activity WHERE client_addr IS NOT NULL AND ${condition}`),
  );
  return (await Promise.all(found)).flat().map(({ backend }) => backend);
}
