import { join } from 'node:path';
import { expect, it } from '@jest/globals';
import { useDatabases } from '../support/databases';
import { useApps, type App } from './app';

const databases = useDatabases(['one', 'two']);
const newApp = useApps();
const development = { shard_one: databases.settings('one'), shard_two: databases.settings('two') };

const SAME_COPY = `[require('connects-to').connectedTo === connectedTo, require('typeorm').DataSource === DataSource]`;
const ESM = `import { createRequire } from 'node:module';
  import { connectedTo } from 'connects-to';
  import { DataSource } from 'typeorm';
  const same = await Promise.resolve(${SAME_COPY.replaceAll('require(', 'createRequire(import.meta.url)(')});
  export default () => same;`;
const CJS = `const { connectedTo } = require('connects-to'), { DataSource } = require('typeorm');`;

it.each([
  ['script.ts', 'commonjs', ESM],
  ['script.mts', 'commonjs', ESM],
  ['script.js', 'module', ESM],
  ['script.cjs', 'module', `${CJS} module.exports = () => ${SAME_COPY};`],
  [
    'built.js',
    'commonjs',
    `${CJS} exports.__esModule = true; exports.default = () => ${SAME_COPY};`,
  ],
])('loads %s in a %s package, with one copy of each library', async (file, type, text) => {
  const app = newApp({
    'package.json': { type },
    'config/database.yml': { development },
    [file]: text,
  });

  expect((await app.json('run', file, '-d', 'shard_one')).databases).toEqual([
    { name: 'shard_one', ok: true, value: [true, true] },
  ]);
});

it("gives a CommonJS app's imports what its own compiler would", async () => {
  const app = newApp({
    'package.json': {},
    'config/database.yml': { development },
    // As in lodash, `import` finds no names here.
    'node_modules/assigned/index.js': `Object.assign(module.exports, { ['na' + 'me']: 'named' });`,
    'node_modules/compiled/index.js': `exports.__esModule = true; exports.default = 'default';`,
    'node_modules/modern/package.json': { type: 'module', exports: './index.js' },
    'node_modules/modern/index.js': 'export default {};',
    'script.ts': `import path from 'node:path';
      import { createRequire } from 'node:module';
      import { name } from 'assigned';
      import compiled from 'compiled';
      import modern from 'modern';
      export default () =>
        [name, compiled, typeof path.join, modern === createRequire(__filename)('modern').default];`,
  });

  expect((await app.json('run', 'script.ts', '-d', 'shard_one')).databases).toEqual([
    { name: 'shard_one', ok: true, value: ['named', 'default', 'function', true] },
  ]);
});

it.each(['commonjs', 'module'])('passes over server-only in a %s package', async (type) => {
  const files = {
    'package.json': { type },
    'config/database.yml': { development },
    'db.ts': `import 'server-only'; export const name = 'loaded';`,
    'script.ts': `import { name } from './db.js'; export default () => name;`,
  };
  const installed = {
    'node_modules/server-only/index.js': `throw new Error('Only for a server component.');`,
  };

  // Next.js resolves the import itself, so an app need not install the package.
  for (const app of [newApp(files), newApp({ ...files, ...installed })]) {
    expect((await app.json('run', 'script.ts', '-d', 'shard_one')).databases).toEqual([
      { name: 'shard_one', ok: true, value: 'loaded' },
    ]);
  }
});

it('names a migration that cannot be loaded once, and the file that threw', async () => {
  const app = newApp({
    'config/database.yml': { development },
    'db/migrate/1700000000000-Add.ts': `import '../../settings';`,
    'settings.ts': `throw new Error('No secret');`,
  });
  const [migration, settings] = ['db/migrate/1700000000000-Add.ts', 'settings.ts'].map((file) =>
    join(app.folder, file),
  );

  expect((await app.json('db:migrate')).error).toBe(
    `${migration} could not be loaded: No secret (in ${settings})`,
  );
});

function shop(): App {
  return newApp({
    'app.ts': `import { ConnectionHandler, ConnectsTo, DatabaseConfigurations } from 'connects-to';
      import { createDataSource } from 'connects-to/typeorm';
      import { Entity, PrimaryColumn } from 'typeorm';
      @ConnectsTo({ shards: { one: { writing: 'shard_one' }, two: { writing: 'shard_two' } } })
      abstract class ShardRecord {}
      @Entity() class Item extends ShardRecord { @PrimaryColumn() id!: number }
      const handler = new ConnectionHandler(new DatabaseConfigurations(${JSON.stringify({ development })}, { env: 'development' }));
      export const items = (await createDataSource(handler, { entities: [Item] }).initialize()).getRepository(Item);
      export default { handler, entities: [Item] };`,
    'fill.ts': `import { items } from './app';
      export default async ({ shard }: { shard: string }) => void (await items.insert({ id: shard === 'one' ? 1 : 2 }));`,
  });
}

it("runs a script on each shard through the app's own repository, with no file of settings", async () => {
  for (const name of ['one', 'two']) await databases.query(name, 'CREATE TABLE item (id int)');
  const app = shop();

  expect(await app.json('run', 'fill.ts', '--app', 'app.ts')).toMatchObject({
    exit: 1,
    databases: [{ code: 'READ_ONLY' }, { code: 'READ_ONLY' }],
  });
  await app.ok('run', 'fill.ts', '--app', 'app.ts', '--write');

  expect([await databases.ids('one', 'item'), await databases.ids('two', 'item')]).toEqual([
    [1],
    [2],
  ]);
});

it('refuses an app whose handler is for another environment than --env', async () => {
  expect(await shop().json('db:drop', '--app', 'app.ts', '--env', 'test')).toMatchObject({
    exit: 2,
    error: expect.stringContaining('is for development'),
  });
});

it.each([
  ['export const handler = 1', 'export default { handler'],
  ['@Entity() class A { a: = 1 }', 'app.ts, line 1'],
  ["import 'not-installed'", 'not-installed'],
])('says what is wrong with the app %s', async (text, words) => {
  expect(await newApp({ 'app.ts': text }).json('config', '--app', 'app.ts')).toMatchObject({
    exit: 2,
    error: expect.stringContaining(words),
  });
});
