import { execFile, execFileSync, spawn, type ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { chownSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import type { Socket } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { ended, signal, suspendFamily } from './processes';
import { findPrograms } from './programs';

// `read` returns when the pipe from this process closes, which the kernel sees to however the
// process ends. No signal handler could do that for kill -9. The second `rm` is for a program
// that was still writing during the first. A frozen server could not act on `stop`.
const WATCHDOG = `
  read -r _
  [ -s "$2/frozen" ] && kill -CONT $(cat "$2/frozen")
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
  #frozen: number[] = [];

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

  async freeze(): Promise<void> {
    const { postmaster } = this.#lock();
    // The watchdog must know of the postmaster even if this process ends in the next moment.
    this.#noteFrozen([postmaster]);
    this.#noteFrozen(await suspendFamily(postmaster));
  }

  thaw(): void {
    signal(this.#frozen, 'SIGCONT');
    this.#noteFrozen([]);
  }

  async kill(port: number): Promise<void> {
    const { segment } = this.#lock();
    await this.freeze();
    const family = this.#frozen;
    signal(family, 'SIGKILL');
    this.#noteFrozen([]);
    await ended(family);
    // These name a process id that may linger unreaped, or pass to a stranger.
    rmSync(join(this.data, 'postmaster.pid'));
    rmSync(join(this.path, `.s.PGSQL.${port}.lock`));
    // The kernel would keep the server's System V segment until the machine restarts.
    await promisify(execFile)('ipcrm', ['-m', segment]);
  }

  async remove(): Promise<void> {
    this.#watchdog.ref();
    this.#watchdog.stdin?.destroy();
    await this.#removed;
  }

  #lock(): { postmaster: number; segment: string } {
    const lines = readFileSync(join(this.data, 'postmaster.pid'), 'utf8').split('\n');
    const postmaster = Number(lines[0]);
    // Zero or less would signal a whole process group.
    if (!(postmaster > 0)) throw new Error(`No server runs in ${this.data}.`);
    return { postmaster, segment: lines[6]?.trim().split(/ +/)[1] ?? '' };
  }

  #noteFrozen(ids: number[]): void {
    this.#frozen = ids;
    this.write('frozen', ids.join(' '));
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
