import { readFileSync } from 'node:fs';
import { basename, dirname, join, relative } from 'node:path';
import { glob } from 'tinyglobby';
import { asMap } from '../../config/raw-value';
import { knownKey } from '../../config/setting-keys';
import { itemsOf } from '../app/app-options';
import { findUp } from '../app/find-up';
import { CODE, isPrismaScript, migrationFilesOf } from './migration-files';
import { MigrationPaths } from './migration-paths';
import type { Task } from '../task';

const CANDIDATES = [
  '**/migration.sql',
  '**/*{migrat,Migrat}*/**/*.{ts,js,mts,mjs,cts,cjs}',
  `**/${'[0-9]'.repeat(13)}*.{ts,js,mts,mjs,cts,cjs}`,
  'db/**/*.{ts,js,mts,mjs,cts,cjs}',
];
const BUILDS = ['dist', 'build', 'out'];
const NEVER_SEARCHED = '**/{node_modules,test,tests,__tests__,fixtures}/**';
/** Only at the top: further down, `build` or `vendor` may be one of the app's modules. */
const NOT_SOURCES = `{${BUILDS.join()},vendor,coverage,tmp,examples}/**`;
const DEPTH = 16;
const TYPEORM_CLASS = /\bclass\s+([\w$]*\d{13})\b/g;
const TYPEORM_NAME = /\bname\b[^=\n]{0,12}=\s*['"`]([\w$]*\d{13})['"`]/g;

/**
 * The app's folders that hold migrations which no entry names. `known` are the names of those that
 * come from elsewhere. A source and its compiled file are one migration.
 */
export async function strayFolders(task: Task, known: ReadonlySet<string>): Promise<string[]> {
  const { root } = task;
  const named = await namedFiles(task);
  const foldersOf = (files: readonly string[]): string[] => {
    const unnamed = files.filter((file) => !named.has(file));
    if (unnamed.length === 0) return [];
    const taken = new Set([...known, ...[...named].flatMap(namesIn)]);
    const folders = unnamed
      .filter((file) => namesIn(file).some((name) => !taken.has(name)))
      .map((file) => relative(root, join(file, isPrismaScript(file) ? '../..' : '..')) || '.');
    return [...new Set(folders)].sort();
  };
  const inSources = foldersOf(await candidatesIn(root, [NOT_SOURCES]));
  // Build output may contain deleted migrations, so it is searched only if the settings lead to
  // none.
  const isUnmatched =
    known.size === 0 && (named.size === 0 || itemsOf(task.app.migrations).length > 0);
  if (inSources.length > 0 || !isUnmatched) return inSources;
  const built = await Promise.all(BUILDS.map((folder) => candidatesIn(join(root, folder))));
  return foldersOf(built.flat());
}

/** The files that may be migrations, without those of nested packages. */
async function candidatesIn(folder: string, ignore: readonly string[] = []): Promise<string[]> {
  const found = await glob(CANDIDATES, {
    cwd: folder,
    absolute: true,
    deep: DEPTH,
    ignore: [NEVER_SEARCHED, ...ignore],
    followSymbolicLinks: false,
  });
  const ownPackage = findUp(folder, 'package.json');
  return found.filter((file) => findUp(dirname(file), 'package.json') === ownPackage);
}

/**
 * The migration files that entries name, including tenant templates and databases that only another
 * environment has.
 */
async function namedFiles({ configurations, root }: Task): Promise<Set<string>> {
  const usual = new MigrationPaths(root);
  const current = configurations
    .configsFor({ includeHidden: true })
    .filter(({ replica }) => !replica)
    .flatMap((config) => usual.of(config));
  const others = configurations.environments
    .filter((env) => env !== configurations.env && !configurations.lacksEnv)
    .flatMap((env) => configurations.writtenEntries(env))
    .filter(({ name }) => configurations.configsFor({ name, includeHidden: true }).length === 0)
    .flatMap(({ value }) => pathsWritten(value));
  const files = await Promise.all(
    // A bad path is reported by the task that needs it.
    [...new Set([...current, ...others])].map((path) =>
      migrationFilesOf(root, path).catch(() => []),
    ),
  );
  return new Set(files.flat());
}

function pathsWritten(entry: unknown): string[] {
  const pairs = [...(asMap(entry) ?? [])].filter(([key]) => knownKey(key) === 'migrations_paths');
  return pairs.flatMap(([, value]) => value).filter((path) => typeof path === 'string');
}

function namesIn(file: string): string[] {
  if (isPrismaScript(file)) return [basename(dirname(file))];
  if (!CODE.test(file)) return [];
  const text = readFileSync(file, 'utf8');
  const [named = [], classes = []] = [TYPEORM_NAME, TYPEORM_CLASS].map((pattern) =>
    [...text.matchAll(pattern)].map(([, name = '']) => name),
  );
  return named.length > 0 ? named : classes;
}
