import { execFile } from 'node:child_process';
import { cpSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { beforeAll, expect, it } from '@jest/globals';
import { generateClient } from '../../.ci/prisma-client';
import { useShop } from '../support/shop';
import { installApp, INSTALLING_MS } from './install';

const shop = useShop();

let app: string;
beforeAll(async () => {
  app = await installApp('test/stacks/apps/oldest');
  await generateClient(join(app, 'schema.prisma'), app);
}, INSTALLING_MS);

function run(...args: string[]) {
  const DATABASES = JSON.stringify({
    shard_one: shop.settings('shard_one'),
    shard_two: shop.settings('shard_two'),
  });
  return promisify(execFile)(process.execPath, args, {
    cwd: app,
    env: { ...process.env, DATABASES },
  });
}

const dependenciesOf = (folder: string) =>
  (JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8')) as { dependencies: object })
    .dependencies;

const versionOf = (folder: string, name: string) =>
  (
    JSON.parse(readFileSync(join(folder, 'node_modules', name, 'package.json'), 'utf8')) as {
      version: string;
    }
  ).version;

it('installs beside the oldest versions, and changes none of them', () => {
  const pinned = dependenciesOf(join(__dirname, 'apps/oldest'));

  expect(Object.keys(pinned).map((name) => [name, versionOf(app, name)])).toEqual(
    Object.entries(pinned),
  );
});

it('routes both ORMs there, and counts their queries', async () => {
  const { stdout, stderr } = await run('main.js', './generated');

  expect(stdout).toMatch(/^connects_to_queries_total\{.*ShardRecord.*\} [1-9]/m);
  expect(stderr).toBe('');
  expect(await shop.rows()).toEqual([
    'shard_one.orders#1',
    'shard_two.orders#2',
    'shard_two.orders#3',
  ]);
});

it("has declarations that the app's TypeScript can read", async () => {
  expect((await run('check-types.js')).stdout).toBe('');
});

it("refuses a client on Prisma's Rust engine, and names the setting", async () => {
  // To generate one would download the engine, so a client is given that engine's runtime.
  const rust = join(app, 'generated-rust');
  cpSync(join(app, 'generated'), rust, { recursive: true });
  const source = readFileSync(join(rust, 'index.js'), 'utf8')
    .replaceAll('./runtime/client.js', '@prisma/client/runtime/library.js')
    .replace('"engineType": "client"', '"engineType": "library"');
  writeFileSync(join(rust, 'index.js'), source);

  const { stdout } = await run('main.js', './generated-rust');

  expect(stdout).toMatch(/^ConfigurationError: .*Rust query engine.*engineType = "client"/);
  expect(await shop.rows()).toEqual([]);
});
