import { startDaemon, type Daemon } from './daemon';
import { freePort, LOOPBACK } from './free-port';
import { SUPERUSER, type Address } from './query';

export type PgBouncer = Daemon;

/** In transaction mode, with one session for each database, so that any leak is seen. */
export async function startPgBouncer(server: Address): Promise<PgBouncer> {
  const port = await freePort();
  const settings = [
    '[databases]',
    `* = host=${server.host} port=${server.port} user=${SUPERUSER}`,
    '[pgbouncer]',
    `listen_addr = ${LOOPBACK}`,
    `listen_port = ${port}`,
    'unix_socket_dir =',
    'auth_type = any',
    'pool_mode = transaction',
    'default_pool_size = 1',
  ];
  // It refuses to run as root.
  const user = process.getuid?.() === 0 ? ['-u', 'nobody'] : [];
  return await startDaemon('pgbouncer', {
    port,
    files: { 'pgbouncer.ini': `${settings.join('\n')}\n` },
    args: [...user, 'pgbouncer.ini'],
    fatal: /FATAL/,
  });
}
