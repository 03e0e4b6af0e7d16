import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { chmodSync, mkdtempSync, readFileSync, writeFileSync } from 'node:fs';
import type { Socket } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { until } from '../support/until';
import { freePort, LOOPBACK } from './free-port';
import { findPgBouncer } from './programs';
import { SUPERUSER, type Address } from './query';

export interface PgBouncer {
  readonly host: string;
  readonly port: number;
  stop(): Promise<void>;
}

// `read` returns when the pipe from this process closes, however the process ends.
const WATCHDOG = `
  folder=$1; shift
  "$@" "$folder/pgbouncer.ini" 2>"$folder/log" &
  read -r _
  kill -KILL $!
  rm -rf "$folder"
`;

/** In transaction mode, with one session for each database, so that any leak is seen. */
export async function startPgBouncer(server: Address): Promise<PgBouncer> {
  const program = findPgBouncer();
  if (!program) throw new Error('PgBouncer was not found. Run `npm test`, or put it on PATH.');
  const port = await freePort();
  const folder = mkdtempSync(join(tmpdir(), 'connects-to-pgbouncer-'));
  chmodSync(folder, 0o755);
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
  writeFileSync(join(folder, 'pgbouncer.ini'), `${settings.join('\n')}\n`);
  writeFileSync(join(folder, 'log'), '');

  // It refuses to run as root.
  const user = process.getuid?.() === 0 ? ['-u', 'nobody'] : [];
  const watchdog = spawn('/bin/sh', ['-c', WATCHDOG, 'watchdog', folder, program, ...user], {
    detached: true,
    stdio: ['pipe', 'ignore', 'ignore'],
  });
  const ended = once(watchdog, 'exit');
  watchdog.unref();
  (watchdog.stdin as Socket).unref();
  await until(() => {
    const log = readFileSync(join(folder, 'log'), 'utf8');
    if (log.includes('FATAL')) throw new Error(`PgBouncer did not start:\n${log}`);
    return log.includes('process up');
  });
  return {
    host: LOOPBACK,
    port,
    async stop(): Promise<void> {
      watchdog.ref();
      watchdog.stdin.destroy();
      await ended;
    },
  };
}
