import { existsSync, statSync } from 'node:fs';
import { readdir } from 'node:fs/promises';
import { basename, dirname, join, relative, resolve } from 'node:path';
import picomatch from 'picomatch';
import { glob, isDynamicPattern } from 'tinyglobby';
import { ConfigurationError, listNames } from '../../errors';
import { findFiles } from '../app/find-files';

export const CODE = /(?<!\.d|\.test|\.spec)\.[cm]?[jt]s$/;
const SCRIPT = 'migration.sql';
/** Files that are allowed in a folder with no migration yet. */
const BYSTANDER = /^\.|^migration_lock\.toml$|\.md$/;

export function isPrismaScript(file: string): boolean {
  return basename(file) === SCRIPT;
}

/** The migration files of one of an entry's `migrations_paths`, sorted. */
export async function migrationFilesOf(
  root: string,
  path: string,
  where: { path?: string } = {},
): Promise<string[]> {
  const absolute = resolve(root, path);
  const kind = statSync(absolute, { throwIfNoEntry: false });
  let files: string[] = kind?.isFile() ? [absolute] : [];
  let gaps: string[] = [];
  if (kind?.isDirectory()) {
    const names = await readdir(absolute);
    if (names.every((name) => BYSTANDER.test(name))) return [];
    files = await glob(`*/${SCRIPT}`, { cwd: absolute, absolute: true });
    if (files.length > 0 || names.includes('migration_lock.toml')) gaps = await gapsIn(absolute);
    if (files.length === 0) files = await glob('**/*', { cwd: absolute, absolute: true });
  } else if (!kind && isDynamicPattern(path)) {
    files = await findFiles(root, path);
    const parents = new Set(files.filter(isPrismaScript).map((file) => dirname(dirname(file))));
    const fits = picomatch(path.replace(/^\.\/|\/$/g, ''));
    gaps = (await Promise.all([...parents].map(gapsIn)))
      .flat()
      .filter((gap) =>
        [gap, join(gap, SCRIPT)].some((one) => fits(one) || fits(relative(root, one))),
      );
  }
  if (gaps.length > 0) {
    throw new ConfigurationError(
      `There is no ${SCRIPT} in ${listNames(gaps.map((gap) => relative(root, gap)))} (Prisma's P3015). Restore the file, or delete its folder.`,
      where,
    );
  }
  const migrations = files.filter((file) => CODE.test(file) || isPrismaScript(file));
  if (migrations.length > 0) return migrations.sort();
  throw new ConfigurationError(
    `"${path}" matches no migration under ${root}. It must be a folder or pattern of TypeORM's files, or a folder of Prisma's NAME/migration.sql.`,
    where,
  );
}

/** The folders among Prisma's that lack their script, so that later ones would run without them. */
async function gapsIn(parent: string): Promise<string[]> {
  const gaps: string[] = [];
  for (const name of (await readdir(parent)).sort()) {
    const folder = join(parent, name);
    const isFolder = statSync(folder, { throwIfNoEntry: false })?.isDirectory();
    if (!isFolder || name.startsWith('.') || (await readdir(folder)).includes(SCRIPT)) continue;
    // Another group's migrations may be kept in a folder among these.
    const isGroup =
      !/^\d/.test(name) &&
      (existsSync(join(folder, 'migration_lock.toml')) ||
        (await glob(`**/*/${SCRIPT}`, { cwd: folder })).length > 0);
    if (!isGroup) gaps.push(folder);
  }
  return gaps;
}
