import { readFileSync } from 'node:fs';
import { basename, dirname, join, relative } from 'node:path';
import { glob } from 'tinyglobby';
import { asMap } from '../config/raw-value';
import { knownKey } from '../config/setting-keys';
import { findUp } from './find-up';
import { CODE, isPrismaScript, migrationFilesOf } from './migration-files';
import { MigrationPaths } from './migration-paths';
import type { Task } from './task';

const CANDIDATES = [
  '**/migration.sql',
  '**/*{migrat,Migrat}*/**/*.{ts,js,mts,mjs,cts,cjs}',
  `**/${'[0-9]'.repeat(13)}*.{ts,js,mts,mjs,cts,cjs}`,
  'db/**/*.{ts,js,mts,mjs,cts,cjs}',
];
const NOT_SOURCES =
  '**/{node_modules,vendor,dist,build,out,coverage,tmp,test,tests,__tests__,fixtures,examples}/**';
const DEPTH = 6;
const TYPEORM_CLASS = /\bclass\s+([\w$]*\d{13})\b/g;
const TYPEORM_NAME = /\bname\b[^=\n]{0,12}=\s*['"`]([\w$]*\d{13})['"`]/g;

/**
 * The app's folders that hold migrations which no entry names. `known` are the names of those that
 * come from elsewhere. A source and its compiled file are one migration.
 */
export async function strayFolders(task: Task, known: ReadonlySet<string>): Promise<string[]> {
  const { root } = task;
  const found = await glob(CANDIDATES, {
    cwd: root,
    absolute: true,
    deep: DEPTH,
    ignore: [NOT_SOURCES],
    followSymbolicLinks: false,
  });
  const named = await namedFiles(task);
  const ownPackage = findUp(root, 'package.json');
  const unnamed = found.filter(
    (file) => !named.has(file) && findUp(dirname(file), 'package.json') === ownPackage,
  );
  if (unnamed.length === 0) return [];
  const taken = new Set([...known, ...[...named].flatMap(namesIn)]);
  const folders = unnamed
    .filter((file) => namesIn(file).some((name) => !taken.has(name)))
    .map((file) => relative(root, join(file, isPrismaScript(file) ? '../..' : '..')) || '.');
  return [...new Set(folders)].sort();
}

/** Also those of a tenants' template, and of a database that only another environment has. */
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
