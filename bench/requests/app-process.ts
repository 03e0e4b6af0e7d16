import { fork, type ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import type { Setup, Usage } from '../suite';

export type AppName = 'bare' | 'routed';

/** The app under load. It ends with the process that started it. */
export class AppProcess {
  readonly port: Promise<number>;
  readonly #child: ChildProcess;

  constructor(name: AppName, setup: Setup) {
    this.#child = fork(join(__dirname, 'serve.ts'), [name, JSON.stringify(setup)]);
    this.#child.on('exit', () => {
      throw new Error(`The ${name} app has ended.`);
    });
    this.port = this.#answer();
  }

  usage(): Promise<Usage> {
    this.#child.send('usage');
    return this.#answer();
  }

  async #answer<T>(): Promise<T> {
    const [message] = await once(this.#child, 'message');
    return message as T;
  }
}
