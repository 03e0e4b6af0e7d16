import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { chmodSync, mkdtempSync, readFileSync, writeFileSync } from 'node:fs';
import { connect, type Socket } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { until } from '../support/until';
import { LOOPBACK } from './free-port';
import { findDaemon } from './programs';

export interface Daemon {
  readonly host: string;
  readonly port: number;
  stop(): Promise<void>;
}

// `read` returns when the pipe from this process closes, however the process ends.
const WATCHDOG = `
  "$@" >log 2>&1 &
  read -r _
  kill -KILL $!
  rm -rf "$0"
`;

/** Runs a program of one process in a folder of its own, which holds `files`, until it listens. */
export async function startDaemon(
  name: string,
  options: { port: number; files: Record<string, string>; args: string[]; fatal: RegExp },
): Promise<Daemon> {
  const { port, files, args, fatal } = options;
  const program = findDaemon(name);
  if (!program) throw new Error(`${name} was not found. Run \`npm test\`, or put it on PATH.`);
  const folder = mkdtempSync(join(tmpdir(), `connects-to-${name}-`));
  chmodSync(folder, 0o755);
  for (const [file, text] of Object.entries({ ...files, log: '' }))
    writeFileSync(join(folder, file), text);

  const watchdog = spawn('/bin/sh', ['-c', WATCHDOG, folder, program, ...args], {
    cwd: folder,
    detached: true,
    stdio: ['pipe', 'ignore', 'ignore'],
  });
  const ended = once(watchdog, 'exit');
  watchdog.unref();
  (watchdog.stdin as Socket).unref();
  await until(() => {
    const log = readFileSync(join(folder, 'log'), 'utf8');
    if (fatal.test(log)) throw new Error(`${name} did not start:\n${log}`);
    return isListening(port);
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

function isListening(port: number): Promise<boolean> {
  const socket = connect(port, LOOPBACK);
  return once(socket, 'connect')
    .then(
      () => true,
      () => false,
    )
    .finally(() => socket.destroy());
}
