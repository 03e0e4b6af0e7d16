import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { chmodSync, existsSync, mkdirSync, mkdtempSync, readFileSync, symlinkSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { text } from 'node:stream/consumers';
import { promisify } from 'node:util';
import picomatch from 'picomatch';
import manifest from '../../package.json';
import { App } from '../cli/app';
import type { Server } from '../cluster';
import { runFolder } from '../support/scratch';
import { outputWith, stepsOf, type Orm, type Step } from './tutorial-steps';

export interface Servers {
  primary: Server;
  replica: Server;
  second: Server;
}

type Command = Extract<Step, { kind: 'run' }>;

const root = join(__dirname, '../..');

/** Does what the tutorials say, in a folder that starts empty. */
export class Reader {
  readonly #app: App;
  readonly #orm: Orm;
  readonly #servers: Servers;
  readonly #tarball: string;

  constructor(orm: Orm, servers: Servers, tarball: string) {
    const folder = mkdtempSync(join(runFolder(), 'tutorial-'));
    const bin = join(folder, 'node_modules', manifest.name, manifest.bin['connects-to']);
    this.#app = new App(folder, bin);
    this.#orm = orm;
    this.#servers = servers;
    this.#tarball = tarball;
    Object.assign(this.#app.env, {
      DATABASE_URL: servers.primary.url('shop'),
      REPLICA_URL: servers.replica.url('shop'),
      SHARD_TWO_URL: servers.second.url('shop_two'),
      PATH: `${join(folder, 'node_modules/.bin')}:${join(root, 'node_modules/.bin')}:${process.env.PATH}`,
      // Otherwise `prisma generate` looks for updates, and downloads an engine that it never runs.
      CHECKPOINT_DISABLE: '1',
      PRISMA_SCHEMA_ENGINE_BINARY: '/usr/bin/true',
    });
  }

  async follow(page: string): Promise<void> {
    const markdown = readFileSync(join(root, 'docs/tutorials', `${page}.md`), 'utf8');
    for (const step of stepsOf(markdown, this.#orm)) {
      if (step.kind === 'write') this.#app.write({ [step.path]: step.text });
      else if (step.kind === 'edit') this.#edit(step.path, step.before, step.after);
      else if (step.command.startsWith('npm install ')) await this.#install(step.command);
      else await this.#run(step);
    }
  }

  #edit(path: string, before: string, after: string): void {
    const parts = this.#app.read(path).split(before);
    if (parts.length !== 2) throw new Error(`${path} does not have this exactly once:\n${before}`);
    this.#app.write({ [path]: parts.join(after) });
  }

  /** Unpacks this package and links the others, which asks no registry. */
  async #install(command: string): Promise<void> {
    for (const name of command.split(' ').slice(2)) {
      if (!picomatch.isMatch(basename(this.#tarball), name)) {
        const unversioned = name.replace(/@\d+$/, '');
        this.#link(join(root, 'node_modules', unversioned), unversioned);
        continue;
      }
      const folder = join(this.#app.folder, 'node_modules', manifest.name);
      mkdirSync(folder, { recursive: true });
      await promisify(execFile)('tar', ['xzf', this.#tarball, '--strip-components=1'], {
        cwd: folder,
      });
      this.#link(join(root, 'node_modules'), `${manifest.name}/node_modules`);
      const bin = join(folder, manifest.bin['connects-to']);
      chmodSync(bin, 0o755);
      this.#link(bin, '.bin/connects-to');
    }
  }

  #link(target: string, name: string): void {
    const path = join(this.#app.folder, 'node_modules', name);
    mkdirSync(dirname(path), { recursive: true });
    if (!existsSync(target))
      throw new Error(`A page installs ${name}, and there is no such package.`);
    symlinkSync(target, path);
  }

  async #run({ command, fails, prints }: Command): Promise<void> {
    const { primary, replica } = this.#servers;
    await primary.caughtUp();
    // A page shows this route only for a replica that is behind.
    if (prints.some((line) => line.includes('(own write)'))) await replica.pauseReplay();

    // The PATH stands in for npx, which is slow to start and may ask a registry.
    const child = spawn('sh', ['-c', `exec 2>&1; ${command.replaceAll('npx ', '')}`], {
      cwd: this.#app.folder,
      env: this.#app.env,
      stdio: ['ignore', 'pipe', 'ignore'],
    });
    const [output] = await Promise.all([text(child.stdout), once(child, 'close')]);
    await replica.resumeReplay();

    if (child.exitCode !== (fails ? 1 : 0)) {
      throw new Error(`${command} ended with ${child.exitCode}:\n${output}`);
    }
    if (!outputWith(prints).test(output)) {
      throw new Error(
        `The page says that ${command} prints:\n${prints.join('\n')}\nIt printed:\n${output}`,
      );
    }
  }
}
