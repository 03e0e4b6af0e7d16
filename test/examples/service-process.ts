import { spawn, type ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';

export interface Answer<Body> {
  status: number;
  body: Body;
  /** What a browser would send back. */
  cookie: string | undefined;
  token: string | undefined;
}

/** A command that runs the example service, and the requests that a test makes of it. */
export class ServiceProcess {
  /** All that it has printed, on both streams. */
  output = '';
  readonly #child: ChildProcess;
  readonly #closed: Promise<unknown>;
  #running = true;

  constructor(command: string, args: string[], env: NodeJS.ProcessEnv) {
    // A group of its own lets a signal reach npm's children, as a terminal's Ctrl-C does.
    this.#child = spawn(command, args, { cwd: join(__dirname, '../..'), env, detached: true });
    for (const stream of [this.#child.stdout, this.#child.stderr]) {
      stream?.setEncoding('utf8').on('data', (text: string) => (this.output += text));
    }
    this.#closed = once(this.#child, 'close').then(() => (this.#running = false));
  }

  get url(): string {
    const url = /Listening on (\S+)/.exec(this.output)?.[1];
    if (!url) throw new Error(`The service is not listening:\n${this.output}`);
    return url;
  }

  async printed(text: string): Promise<void> {
    while (!this.output.includes(text)) {
      if (!this.#running) throw new Error(`It ended without printing "${text}":\n${this.output}`);
      await Promise.race([once(this.#child.stdout!, 'data'), this.#closed]);
    }
  }

  /** A GET, or a POST of `body`. */
  async request<Body>(
    path: string,
    headers: Record<string, string>,
    body?: object,
  ): Promise<Answer<Body>> {
    const response = await fetch(this.url + path, {
      headers: { ...headers, ...(body && { 'content-type': 'application/json' }) },
      ...(body && { method: 'POST', body: JSON.stringify(body) }),
    });
    return {
      status: response.status,
      body: (await response.json()) as Body,
      cookie: response.headers.get('set-cookie')?.split(';')[0],
      token: response.headers.get('connects-to-token') ?? undefined,
    };
  }

  /** Resolves once every process of the command has ended. */
  async stop(signal: NodeJS.Signals): Promise<void> {
    if (this.#running && this.#child.pid) process.kill(-this.#child.pid, signal);
    await this.#closed;
  }
}
