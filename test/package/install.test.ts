import { execFile } from 'node:child_process';
import {
  cpSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  realpathSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join, relative } from 'node:path';
import { promisify } from 'node:util';
import { afterAll, beforeAll, describe, expect, it } from '@jest/globals';
import ts from 'typescript';
import manifest from '../../package.json';
import { typeErrors } from '../support/compiler';
import { useDatabases } from '../support/databases';
import { copyProject, tarball } from './tarball';

const INSTALLING = 400_000;
const COMPILING = 240_000;
const ENTRIES = Object.keys(manifest.exports)
  .filter((entry) => entry !== './package.json')
  .map((entry) => manifest.name + entry.slice(1));

const root = join(__dirname, '../..');
const databases = useDatabases(['one', 'two']);
const shards = { one: databases.settings('one'), two: databases.settings('two') };

let scratch: string;
beforeAll(async () => {
  scratch = realpathSync(mkdtempSync(join(tmpdir(), 'connects-to-package-')));
  // npm builds a Git dependency inside its cache. This one has the same packages, in a quicker place.
  const usual = (await run(scratch, 'npm', 'config', 'get', 'cache')).stdout.trim();
  mkdirSync(join(scratch, 'cache/_cacache'), { recursive: true });
  for (const part of ['_cacache/content-v2', '_cacache/index-v5'])
    if (existsSync(join(usual, part))) symlinkSync(join(usual, part), join(scratch, 'cache', part));
});
afterAll(() => rmSync(scratch, { recursive: true, force: true }));

function run(cwd: string, program: string, ...args: string[]) {
  // Under a Git hook, GIT_DIR and its kin would turn our commands on the project's repository.
  const inherited = Object.entries(process.env).filter(([name]) => !name.startsWith('GIT_'));
  const env = { ...Object.fromEntries(inherited), SHARDS: JSON.stringify(shards) };
  return promisify(execFile)(program, args, { cwd, env });
}

async function gitUrl(): Promise<string> {
  const copy = join(scratch, 'repository');
  copyProject(copy);
  // npm installs a Git dependency's devDependencies to build it. The tests' own would take minutes.
  const devDependencies = Object.fromEntries(
    Object.entries(manifest.devDependencies).filter(
      ([name]) => name in manifest.peerDependencies || /^(@types\/|typescript$)/.test(name),
    ),
  );
  const { overrides: _, ...rest } = manifest;
  writeFileSync(join(copy, 'package.json'), JSON.stringify({ ...rest, devDependencies }));
  const config = ['user.name=Test', 'user.email=test@example.com', 'commit.gpgSign=false'];
  await run(copy, 'git', 'init');
  await run(copy, 'git', 'add', '.');
  await run(copy, 'git', ...config.flatMap((pair) => ['-c', pair]), 'commit', '-m', 'Copy');
  return `git+file://${copy}`;
}

/** A new app, made of one of the folders beside this file, with the package installed in it. */
async function install(folder: string, source: string): Promise<string> {
  const app = mkdtempSync(join(scratch, 'app-'));
  cpSync(join(__dirname, folder), app, { recursive: true });
  writeFileSync(join(app, 'package.json'), '{ "private": true }');
  await run(
    app,
    'npm',
    'install',
    '--prefer-offline',
    '--cache',
    join(scratch, 'cache'),
    '--no-audit',
    source,
  );
  return app;
}

/** Gives the app our copies of its own dependencies, which is quicker than installing them. */
function lend(app: string, names: string[]): void {
  for (const name of names) {
    const link = join(app, 'node_modules', name);
    rmSync(link, { recursive: true, force: true });
    mkdirSync(dirname(link), { recursive: true });
    symlinkSync(join(root, 'node_modules', name), link);
  }
}

/** Compiles the app in place, and returns the errors in its files and in the package's types. */
function compile(app: string, module = ts.ModuleKind.Node16): string[] {
  const sources = readdirSync(app)
    .filter((name) => /\.[cm]?ts$/.test(name))
    .map((name) => join(app, name));
  const program = ts.createProgram(sources, {
    target: ts.ScriptTarget.ES2022,
    module,
    strict: true,
    experimentalDecorators: true,
    emitDecoratorMetadata: true,
    useDefineForClassFields: false,
    typeRoots: [join(app, 'node_modules/@types')],
    types: ['node'],
  });
  program.emit();
  const types = program
    .getSourceFiles()
    .map(({ fileName }) => fileName)
    .filter((file) => file.startsWith(join(app, 'node_modules', manifest.name, 'dist')));
  return [...sources, ...types].flatMap((file) =>
    typeErrors(program, file).map((error) => `${relative(app, file)}:${error}`),
  );
}

it.each([
  ['publint', '--strict'],
  ['attw', '--quiet'],
])(
  'passes %s',
  async (program, flag) => {
    const checked = run(scratch, join(root, 'node_modules/.bin', program), await tarball(), flag);

    await expect(checked).resolves.toMatchObject({ stderr: '' });
  },
  INSTALLING,
);

describe.each([
  ['a packed tarball', tarball],
  ['a git URL', gitUrl],
])('installed from %s', (_, source) => {
  let app: string;

  beforeAll(async () => {
    app = await install('app', await source());
  }, INSTALLING);

  it('brings no ORM or framework, and needs none for its core', async () => {
    for (const entry of ['', '/pg', '/http', '/testing']) {
      await run(app, 'node', '-e', `require('connects-to${entry}')`);
    }

    const orms = ['typeorm', '@prisma/client/package.json', '@prisma/adapter-pg'];
    for (const peer of [...orms, '@nestjs/common', 'rxjs']) {
      await expect(run(app, 'node', '-e', `require('${peer}')`)).rejects.toThrow('Cannot find');
    }
  });

  it.each(ENTRIES)('has types for %s under moduleResolution node10', (entry) => {
    const options = { moduleResolution: ts.ModuleResolutionKind.Node10 };
    const { resolvedModule } = ts.resolveModuleName(entry, join(app, 'a.ts'), options, ts.sys);

    expect(resolvedModule?.extension).toBe('.d.ts');
  });

  describe('beside TypeORM', () => {
    let errors: string[];

    beforeAll(() => {
      lend(app, ['typeorm', '@jest/globals', '@types/node']);
      errors = compile(app);
    }, COMPILING);

    it('has sound types', () => {
      expect(errors).toEqual([]);
    });

    it.each(['commonjs.cjs', 'module.mjs'])('works in %s', async (file) => {
      expect((await run(app, 'node', file)).stdout).toBe('one context, one set of errors\n');
    });

    it(
      "works under the app's own Jest, with no configuration",
      async () => {
        const { stderr } = await run(app, join(root, 'node_modules/.bin/jest'), 'shop.spec.js');

        expect(stderr).toContain('1 passed');
      },
      COMPILING,
    );
  });
});

describe('installed beside Prisma, with no TypeORM', () => {
  const ADAPTER = 'node_modules/@prisma/adapter-pg';
  let app: string;
  let errors: string[];

  beforeAll(async () => {
    app = await install('prisma-app', await tarball());
    // A copy finds pg in the app, where a link would find ours.
    cpSync(join(root, ADAPTER), join(app, ADAPTER), { recursive: true });
    lend(app, ['@prisma/client', '@prisma/driver-adapter-utils', '@types/node']);
    errors = compile(app);

    for (const shard of Object.keys(shards)) {
      await databases.query(shard, 'CREATE TABLE orders (id int PRIMARY KEY, note text)');
    }
  }, INSTALLING);

  async function placeOrder(file: string): Promise<unknown> {
    await databases.query('two', 'DELETE FROM orders');
    const { stdout } = await run(app, 'node', file);

    expect(await databases.ids('one', 'orders')).toEqual([]);
    expect(await databases.ids('two', 'orders')).toEqual([1]);
    return JSON.parse(stdout);
  }

  it("has sound types, and keeps the generated client's", () => {
    expect(errors).toEqual([]);
  });

  it.each(['commonjs.cjs', 'module.mjs'])('works in %s', async (file) => {
    expect(await placeOrder(file)).toEqual({ copiesOfPg: 1, hasTypeorm: false });
  });

  it("works when Prisma's adapter has a copy of pg to itself", async () => {
    const nested = join(app, ADAPTER, 'node_modules/pg');
    cpSync(join(app, 'node_modules/pg'), nested, { recursive: true });
    try {
      expect(await placeOrder('commonjs.cjs')).toEqual({ copiesOfPg: 2, hasTypeorm: false });
    } finally {
      rmSync(nested, { recursive: true });
    }
  });
});

describe('installed beside NestJS 12, with no ORM', () => {
  let app: string;
  let errors: string[];

  beforeAll(async () => {
    app = await install('nest-app', await tarball());
    const nest = ['common', 'core', 'platform-express'].map((name) => `@nestjs/${name}`);
    lend(app, [...nest, 'rxjs', '@jest/globals', '@types/node']);
    errors = compile(app, ts.ModuleKind.Node20);
  }, INSTALLING);

  it('has sound types', () => {
    expect(errors).toEqual([]);
  });

  it.each(['commonjs.cjs', 'module.mjs'])('works in %s', async (file) => {
    expect((await run(app, 'node', file)).stdout).toBe('one,two,404\n');
  });

  it(
    "works in Jest's ESM mode, where CommonJS cannot load NestJS",
    async () => {
      const jest = ['--experimental-vm-modules', join(root, 'node_modules/.bin/jest')];
      const { stderr } = await run(
        app,
        'node',
        ...jest,
        '--testRegex',
        'spec.mjs$',
        '--transform',
        '{}',
      );

      expect(stderr).toContain('1 passed');
    },
    COMPILING,
  );
});
