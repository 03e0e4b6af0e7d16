import { spawn, type ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import {
  cpSync,
  mkdirSync,
  mkdtempSync,
  readFileSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { dirname, join } from 'node:path';
import { afterAll, beforeAll } from '@jest/globals';
import { transformFileSync, type CommonJsConfig } from '@swc/core';
import { globSync } from 'tinyglobby';
import manifest from '../../package.json';
import { SUPERUSER } from '../cluster/query';
import { madeOnce } from '../support/made-once';
import { sharedCluster } from '../support/shared-cluster';

export interface Ended {
  code: number | null;
  stdout: string;
  stderr: string;
}

export interface Report {
  ok: boolean;
  error?: string;
  databases: ({ name: string; ok: boolean; error?: string } & Record<string, unknown>)[];
}

type Files = Record<string, string | object>;

const root = join(__dirname, '../..');
const OWN_VARIABLES = /^(PG|NODE_ENV$|CONNECTS_TO_ENV$|CI$|NO_COLOR$|FORCE_COLOR$)|DATABASE_URL$/;

/** A folder in which the real command runs, as a process of its own. */
export class App {
  readonly folder: string;
  /** Whatever a configuration leaves out still leads to the tests' own server. */
  readonly env: NodeJS.ProcessEnv = {
    ...Object.fromEntries(
      Object.entries(process.env).filter(([name]) => !OWN_VARIABLES.test(name)),
    ),
    PGHOST: sharedCluster().primary.host,
    PGPORT: String(sharedCluster().primary.port),
    PGUSER: SUPERUSER,
  };
  readonly #bin: string;

  constructor(folder: string, bin: string) {
    this.folder = folder;
    this.#bin = bin;
  }

  write(files: Files): this {
    for (const [name, content] of Object.entries(files)) {
      mkdirSync(dirname(join(this.folder, name)), { recursive: true });
      writeFileSync(
        join(this.folder, name),
        typeof content === 'string' ? content : JSON.stringify(content),
      );
    }
    return this;
  }

  read(file: string): string {
    return readFileSync(join(this.folder, file), 'utf8');
  }

  start(...args: string[]): { child: ChildProcess; ended: Promise<Ended> } {
    const child = spawn(process.execPath, [this.#bin, ...args], {
      cwd: this.folder,
      env: this.env,
      stdio: ['ignore', 'pipe', 'pipe'],
    });
    const text = { stdout: '', stderr: '' };
    child.stdout.setEncoding('utf8').on('data', (chunk: string) => (text.stdout += chunk));
    child.stderr.setEncoding('utf8').on('data', (chunk: string) => (text.stderr += chunk));
    return { child, ended: once(child, 'close').then(() => ({ code: child.exitCode, ...text })) };
  }

  run(...args: string[]): Promise<Ended> {
    return this.start(...args).ended;
  }

  async json(...args: string[]): Promise<Report & { exit: number | null }> {
    const { code, stdout } = await this.run('--json', ...args);
    return { ...(JSON.parse(stdout) as Report), exit: code };
  }

  /** Raises, with all that was printed, unless the command succeeds. */
  async ok(...args: string[]): Promise<string> {
    const { code, stdout, stderr } = await this.run(...args);
    if (code !== 0) throw new Error(`${args.join(' ')} ended with ${code}:\n${stdout}${stderr}`);
    return stdout;
  }
}

function build(folder: string): void {
  const installed = (...path: string[]): string => join(folder, 'node_modules', ...path);
  for (const file of globSync('**/*.ts', { cwd: join(root, 'src') })) {
    const { code } = transformFileSync(join(root, 'src', file), {
      jsc: { target: 'es2022', parser: { syntax: 'typescript' } },
      // Without it, `import` finds no names in swc's CommonJS, as it does in tsc's.
      module: { type: 'commonjs', exportInteropAnnotation: true } as CommonJsConfig,
    });
    const target = installed(manifest.name, 'dist', file.replace(/ts$/, 'js'));
    mkdirSync(dirname(target), { recursive: true });
    writeFileSync(target, code);
  }
  cpSync(join(root, 'package.json'), installed(manifest.name, 'package.json'));
  symlinkSync(join(root, 'node_modules'), installed(manifest.name, 'node_modules'));
  symlinkSync(join(root, 'node_modules/typeorm'), installed('typeorm'));
}

/** Makes apps that share one quick build of the sources, installed beside TypeORM. */
export function useApps(): (files?: Files, prefix?: string) => App {
  let scratch: string;
  let bin: string;

  beforeAll(async () => {
    const built = await madeOnce('cli', build);
    bin = join(built, 'node_modules', manifest.name, manifest.bin['connects-to']);
    scratch = mkdtempSync(join(built, 'apps-'));
  });
  afterAll(() => rmSync(scratch, { recursive: true, force: true }));

  return (files = {}, prefix = 'app-') =>
    new App(mkdtempSync(join(scratch, prefix)), bin).write(files);
}

/** The text of a TypeORM migration that makes a table, after any other statements. */
export function tableMigration(table: string, number: number, ...before: string[]): string {
  const statements = [...before, `CREATE TABLE ${table} (id int)`];
  return `import { MigrationInterface, QueryRunner } from 'typeorm';
    export class Add_${table}${1_700_000_000_000 + number} implements MigrationInterface {
      async up(runner: QueryRunner) { for (const sql of ${JSON.stringify(statements)}) await runner.query(sql); }
      async down(runner: QueryRunner) { await runner.query('DROP TABLE ${table}'); }
    }`;
}
