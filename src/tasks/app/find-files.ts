import { existsSync } from 'node:fs';
import { dirname, relative, resolve, sep } from 'node:path';
import { glob } from 'tinyglobby';

/**
 * The files that match a glob. Leading folders that exist are not read as a pattern, so `shop (1)`
 * works.
 */
export async function findFiles(root: string, pattern: string): Promise<string[]> {
  const absolute = resolve(root, pattern);
  let cwd = dirname(absolute);
  while (!existsSync(cwd) && cwd !== dirname(cwd)) cwd = dirname(cwd);
  return await glob(relative(cwd, absolute).replaceAll(sep, '/'), { cwd, absolute: true });
}
