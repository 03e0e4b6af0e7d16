import { fork, type ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import type { Sample } from './measure';
import type { Assignment, Turn } from './worker';

/** A contender in a process of its own, so that none pays for another's hooks, heap or JIT. */
export class ContenderProcess {
  readonly name: string;
  readonly ready: Promise<unknown>;
  readonly #child: ChildProcess;
  readonly #exited: Promise<unknown>;

  constructor(name: string, assignment: Assignment) {
    this.name = name;
    this.#child = fork(join(__dirname, 'worker.ts'), [JSON.stringify(assignment)], {
      env: { ...process.env, USE_BUILD: 'true' },
    });
    this.#exited = once(this.#child, 'exit');
    this.ready = this.#answer();
  }

  take(turn: Turn): Promise<Sample> {
    this.#child.send(turn);
    return this.#answer() as Promise<Sample>;
  }

  async stop(): Promise<void> {
    this.#child.kill();
    await this.#exited;
  }

  async #answer(): Promise<unknown> {
    const died = this.#exited.then(() => {
      throw new Error(`The process of ${this.name} has ended.`);
    });
    const [message] = await Promise.race([once(this.#child, 'message'), died]);
    return message;
  }
}
