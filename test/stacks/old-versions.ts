import { execFile } from 'node:child_process';
import { cpSync, existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { generateClient } from '../../.ci/prisma-client';

const root = join(__dirname, '../..');
const SCHEMAS = join(root, 'test/prisma/schemas');

/** Installs the packages that jest.config.js maps the adapters' suites to, and generates their Prisma clients. */
export default async function installOldVersions(): Promise<void> {
  await Promise.all(
    ['oldest', 'prisma-7.0'].map(async (app) => {
      const folder = join(root, '.cache/old-versions', app);
      await install(join(__dirname, 'apps', app), folder);
      mkdirSync(join(folder, 'schemas'), { recursive: true });
      for (const name of readdirSync(SCHEMAS)) {
        const text = readFileSync(join(SCHEMAS, name), 'utf8');
        const schema = join(folder, 'schemas', name);
        writeFileSync(schema, app === 'oldest' ? forPrisma6(text) : text);
        await generateClient(schema, folder);
      }
    }),
  );
}

async function install(app: string, folder: string): Promise<void> {
  const lockfile = readFileSync(join(app, 'package-lock.json'), 'utf8');
  const record = join(folder, 'node_modules/.installed');
  if (existsSync(record) && readFileSync(record, 'utf8') === lockfile) return;
  for (const name of ['package.json', 'package-lock.json'])
    cpSync(join(app, name), join(folder, name));
  const flags = ['--ignore-scripts', '--no-audit', '--no-fund', '--prefer-offline'];
  await promisify(execFile)('npm', ['ci', ...flags], { cwd: folder });
  writeFileSync(record, lockfile);
}

/** Prisma 6 uses its Rust engine unless told otherwise, and wants a URL even if nothing reads it. */
function forPrisma6(schema: string): string {
  return schema
    .replace(/^generator .*\{$/m, '$&\n  engineType = "client"')
    .replace(/^datasource .*\{$/m, '$&\n  url = env("DATABASE_URL")');
}
