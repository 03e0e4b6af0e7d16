import { execFile, execFileSync, spawn, type ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { chownSync, mkdtempSync, writeFileSync } from 'node:fs';
import type { Socket } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { findPrograms } from './programs';

// `read` returns when the pipe from this process closes, which the kernel sees to however the
// process ends. No signal handler could do that for kill -9. The second `rm` is for a program
// that was still writing during the first.
const WATCHDOG = `
  read -r _
  "$1/pg_ctl" stop --pgdata "$2/data" --mode immediate --timeout 10
  rm -rf "$2" || { sleep 2; rm -rf "$2"; }
`;

/** A server's temporary folder. It goes, with the server in it, when this process ends. */
export class ServerDirectory {
  readonly path: string;
  readonly data: string;
  readonly #programs: string;
  readonly #owner = owner();
  readonly #watchdog: ChildProcess;
  readonly #removed: Promise<unknown>;

  constructor() {
    const programs = findPrograms();
    if (!programs) {
      throw new Error('PostgreSQL was not found. Run `npm test`, or set POSTGRES_BIN to its bin.');
    }
    this.#programs = programs;
    this.path = mkdtempSync(join(tmpdir(), 'connects-to-'));
    this.data = join(this.path, 'data');
    this.#handOver(this.path);

    this.#watchdog = spawn('/bin/sh', ['-c', WATCHDOG, 'watchdog', programs, this.path], {
      ...this.#processOptions(),
      // In a group of its own, it outlives the Ctrl-C that ends this process.
      detached: true,
      stdio: ['pipe', 'ignore', 'ignore'],
    });
    this.#removed = once(this.#watchdog, 'exit');
    this.#watchdog.unref();
    (this.#watchdog.stdin as Socket).unref();
  }

  /** Runs one of PostgreSQL's programs as the folder's owner. */
  async run(program: string, args: string[]): Promise<void> {
    await promisify(execFile)(join(this.#programs, program), args, this.#processOptions());
  }

  /** Writes a file that only the folder's owner may read, and returns its path. */
  write(name: string, text: string): string {
    const file = join(this.path, name);
    writeFileSync(file, text, { mode: 0o600 });
    this.#handOver(file);
    return file;
  }

  async remove(): Promise<void> {
    this.#watchdog.ref();
    this.#watchdog.stdin?.destroy();
    await this.#removed;
  }

  #handOver(path: string): void {
    if (this.#owner) chownSync(path, this.#owner.uid, this.#owner.gid);
  }

  #processOptions() {
    // The caller's PG* variables must not steer these programs to a server of the caller's.
    return { ...this.#owner, cwd: this.path, env: { PATH: process.env.PATH, LC_ALL: 'C' } };
  }
}

/** PostgreSQL refuses to run as root. */
function owner(): { uid: number; gid: number } | undefined {
  if (process.getuid?.() !== 0) return undefined;
  const id = (flag: string) => Number(execFileSync('id', [flag, 'nobody'], { encoding: 'utf8' }));
  return { uid: id('-u'), gid: id('-g') };
}
