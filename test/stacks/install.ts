import { execFile } from 'node:child_process';
import { cpSync } from 'node:fs';
import { basename, join } from 'node:path';
import { promisify } from 'node:util';
import { tarball } from '../package/tarball';
import { madeOnce } from '../support/made-once';

export const INSTALLING_MS = 600_000;

const root = join(__dirname, '../..');

/**
 * Copies an app that has its own package.json and lockfile, and installs that and the packed
 * package, as its user would. `folder` is from the project's root. It gives the copy's path.
 */
export function installApp(folder: string): Promise<string> {
  return madeOnce(`stack-${basename(folder)}`, async (copy) => {
    const filter = (path: string) => !['node_modules', '.next'].includes(basename(path));
    cpSync(join(root, folder), copy, { recursive: true, filter });
    const flags = ['--ignore-scripts', '--no-audit', '--no-fund', '--prefer-offline'];
    await promisify(execFile)('npm', ['install', ...flags, await tarball()], { cwd: copy });
  });
}
