import { execFile } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { mkdirSync, mkdtempSync, realpathSync, rmSync, symlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { afterAll, beforeAll, expect, it } from '@jest/globals';
import { App, tableMigration } from '../cli/app';
import { query } from '../cluster/query';
import { useDatabases } from '../support/databases';
import { sharedCluster } from '../support/shared-cluster';
import { tarball } from './tarball';

const INSTALLING = 400_000;
const RUNNING = 180_000;

const root = join(__dirname, '../..');
const databases = useDatabases(['legacy']);
const run = promisify(execFile);

let scratch: string;
beforeAll(async () => {
  scratch = realpathSync(mkdtempSync(join(tmpdir(), 'connects-to-package-cli-')));
  const packed = await tarball();

  // One installation for each ORM, so that the Prisma app has no TypeORM in reach.
  for (const orm of ['typeorm', 'prisma']) {
    const { folder } = appOf(orm).write({ 'package.json': {} });
    await run('npm', ['install', '--prefer-offline', '--no-audit', packed], { cwd: folder });
  }
  symlinkSync(join(root, 'node_modules/typeorm'), join(scratch, 'typeorm/node_modules/typeorm'));
}, INSTALLING);
afterAll(() => rmSync(scratch, { recursive: true, force: true }));

function appOf(orm: string, folder = orm): App {
  mkdirSync(join(scratch, folder), { recursive: true });
  return new App(join(scratch, folder), join(scratch, orm, 'node_modules/.bin/connects-to'));
}

it.each([
  ['typeorm', 'typeorm', 'SELECT name FROM migrations'],
  ['prisma', '@prisma/client', 'SELECT migration_name AS name FROM _prisma_migrations'],
])(
  'takes an empty %s app from init to every shard at one version',
  async (orm, dependency, records) => {
    const name = `app${randomBytes(4).toString('hex')}`;
    const app = appOf(orm).write({ 'package.json': { name, dependencies: { [dependency]: '*' } } });
    const shards = ['one', 'two'].map((shard) => `${name}_development_shard_${shard}`);
    globalThis.createdDatabases.push(`${name}_development`, ...shards);
    const npx = async (...args: string[]): Promise<string> =>
      (await run('npx', ['--no', '--', 'connects-to', ...args], { cwd: app.folder, env: app.env }))
        .stdout;

    await npx('init');
    await npx('db:prepare');
    expect(await npx('db:migrate:status')).toContain(
      'shard_one, shard_two: nothing applied, up to date',
    );

    await app.ok('generate', 'migration', 'First', '--database', 'shard_one');
    await app.ok('db:prepare', '--app', 'src/db/app.ts');
    const [one, two] = await Promise.all(
      shards.map((database) => query({ ...sharedCluster().primary, database }, records)),
    );
    expect(one).toEqual([{ name: expect.stringMatching(/first/i) }]);
    expect(two).toEqual(one);
    expect(await app.ok('db:migrate:status')).toMatch(/shard_one, shard_two: at \d+, up to date/);
  },
  RUNNING,
);

it(
  "adopts the history that TypeORM's own runner has kept",
  async () => {
    const url = databases.url('legacy');
    const app = appOf('typeorm', 'typeorm/legacy').write({
      'config/database.yml': {
        development: { url, migrations_paths: 'src/migration', migrations_table: 'history' },
      },
      'src/migration/1-a.js': `exports.A = class A1700000000001 { up(runner) { return runner.query('CREATE TABLE a (id int)'); } };`,
      'old.js': `new (require('typeorm').DataSource)({
        type: 'postgres', url: '${url}', migrations: ['src/migration/*.js'], migrationsTableName: 'history', migrationsRun: true,
      }).initialize().then((dataSource) => dataSource.destroy());`,
    });
    await run(process.execPath, ['old.js'], { cwd: app.folder, env: app.env });
    app.write({ 'src/migration/2-b.ts': tableMigration('b', 2) });

    expect((await app.json('db:prepare')).databases).toMatchObject([
      { ok: true, applied: ['Add_b1700000000002'] },
    ]);
    expect(await databases.ids('legacy', 'history')).toEqual([1, 2]);
  },
  RUNNING,
);
