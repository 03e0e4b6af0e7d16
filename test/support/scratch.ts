import { spawn } from 'node:child_process';
import { once } from 'node:events';
import {
  accessSync,
  chmodSync,
  constants,
  mkdtempSync,
  realpathSync,
  rmSync,
  statfsSync,
  writeFileSync,
} from 'node:fs';
import type { Socket } from 'node:net';
import { freemem, tmpdir } from 'node:os';
import { join } from 'node:path';

const MEMORY = '/dev/shm';
const VARIABLE = 'TEST_RUN_FOLDER';
const ROOM = 6 * 2 ** 30;

// `read` returns however this process ends. The servers' own watchdogs then need their files.
const WATCHDOG = `
  read -r _
  for _ in $(seq 15); do ls "$1"/*/data/postmaster.pid && sleep 1 || break; done
  rm -rf "$1" || { sleep 2; rm -rf "$1"; }
`;

/**
 * Makes the run's folder. It is in memory if there is room and `TMPDIR` names no other place, and
 * is then the temporary folder of this process and its children. It is removed when the result is
 * called, or when this process ends.
 */
export function makeRunFolder(): () => Promise<void> {
  const inMemory = process.env.TMPDIR ? undefined : folderInMemory();
  const folder = realpathSync(inMemory ?? mkdtempSync(join(tmpdir(), 'tests-')));
  const watchdog = spawn('/bin/sh', ['-c', WATCHDOG, 'watchdog', folder], {
    detached: true,
    stdio: ['pipe', 'ignore', 'ignore'],
  });
  const removed = once(watchdog, 'exit');
  watchdog.unref();
  (watchdog.stdin as Socket).unref();
  process.env[VARIABLE] = folder;
  if (inMemory) process.env.TMPDIR = folder;

  return async () => {
    if (inMemory) delete process.env.TMPDIR;
    watchdog.ref();
    watchdog.stdin.destroy();
    await removed;
  };
}

export function runFolder(): string {
  const folder = process.env[VARIABLE];
  if (!folder) throw new Error("The run's folder is made by Jest's global set-up.");
  return folder;
}

function folderInMemory(): string | undefined {
  let folder: string | undefined;
  try {
    const { bavail, bsize } = statfsSync(MEMORY);
    if (Math.min(bavail * bsize, freemem(), process.constrainedMemory() || ROOM) < ROOM)
      return undefined;
    folder = mkdtempSync(join(MEMORY, 'tests-'));
    // Under root, the servers run as another user, who removes their folders.
    chmodSync(folder, 0o1777);
    // Installed packages are run from here, which a `noexec` mount forbids.
    writeFileSync(join(folder, 'program'), '', { mode: 0o700 });
    accessSync(join(folder, 'program'), constants.X_OK);
    return folder;
  } catch {
    if (folder) rmSync(folder, { recursive: true, force: true });
    return undefined;
  }
}
