import { describe, expect, it } from '@jest/globals';
import manifest from '../../package.json';
import { COMMANDS } from '../../src/cli/commands';
import { parse } from '../../src/cli/parse';
import { useDatabases } from '../support/databases';
import { useApps, type App } from './app';

const databases = useDatabases(['primary', 'shard_one']);
const newApp = useApps();

const SECRET = 'open-sesame';
const entries = {
  primary: {
    ...databases.settings('primary'),
    password: SECRET,
    api_token: SECRET,
    variables: { 'app.secret': SECRET },
  },
  primary_replica: databases.replicaSettings('primary'),
  shard_one: databases.settings('shard_one'),
};
const configured = (): App =>
  newApp({ 'config/database.yml': { development: entries, production: entries } });

describe('parsing', () => {
  it.each([
    ['db:migrate', 'db:migrate', undefined],
    ['db:migrate:shard_one', 'db:migrate', 'shard_one'],
    ['db:migrate:status', 'db:migrate:status', undefined],
    ['db:migrate:status:shard_one', 'db:migrate:status', 'shard_one'],
    ['db:migrate:status:status', 'db:migrate:status', 'status'],
    ['--env db:drop -d query db:seed', 'db:seed', undefined],
    ['generate -d a migration entity', 'generate migration', undefined],
  ])('reads %s', (line, name, suffix) => {
    expect(parse(line.split(' '))).toMatchObject({ name, suffix });
  });

  it.each([
    ['db:migrat', 'db:migrate'],
    ['migrate', 'db:migrate'],
    ['status', 'db:migrate:status'],
    ['db:rolback:shard_one', 'db:rollback:shard_one'],
    ['docter', 'doctor'],
    ['genrate entity', 'generate entity'],
    ['db:migrate --dryrun', '--dry-run'],
  ])('answers %s with a suggestion', (line, meant) => {
    expect(() => parse(line.split(' '))).toThrow(`Did you mean ${meant}?`);
  });

  it.each(COMMANDS)('has help for $name, with examples that parse', ({ name, examples }) => {
    expect(parse([...name.split(' '), '--help'])).toEqual({
      text: expect.stringContaining(`connects-to ${examples[0]}`),
    });
    for (const example of examples) {
      expect(parse(example.match(/'[^']*'|\S+/g) ?? [])).toMatchObject({ name });
    }
  });
});

it('prints help and its version with no driver, compiler or configuration loaded', async () => {
  const app = newApp({
    'spy.js': `process.on('exit', () => console.error(Object.keys(require.cache).join('\\n')));`,
  });
  expect(await app.ok('--version')).toBe(`${manifest.version}\n`);

  app.env.NODE_OPTIONS = '--require ./spy.js';
  const { code, stdout, stderr } = await app.run('--help');
  const packages = new Set(stderr.match(/(?<=node_modules\/)[^/]+/g));

  expect([code, stdout]).toEqual([0, expect.stringContaining('Examples:')]);
  expect([...packages].toSorted()).toEqual(['commander', 'connects-to', 'fastest-levenshtein']);
});

it.each([
  ['nonsense', 'There is no command "nonsense"'],
  ['db:migrate:stauts', 'Did you mean db:migrate:status?'],
  ['db:migrate:shard_on', 'Did you mean db:migrate:shard_one?'],
  ['db:migrate:primary_replica', 'takes no tasks'],
  ['db:migrate:primary -d shard_one', 'not both'],
  ['db:migrate --concurrency many', '--concurrency takes a number'],
  ['db:migrate --env=', '--env is empty'],
  ['db:rollback', 'Name them with --database'],
  ['db:migrate:resolve x', 'either --applied or --rolled-back'],
  ['db:drop --env production', 'add --force'],
  ['query', 'missing required argument'],
  ['config --app none.ts', 'does not exist'],
  ['console -d *', 'console opens one database'],
  [`config -d postgres://me:${SECRET}@host/db`, '//me:[hidden]@host'],
])('exits with 2 for %s, and says why in JSON', async (line, words) => {
  expect(await configured().json(...line.split(' '))).toMatchObject({
    exit: 2,
    ok: false,
    error: expect.stringContaining(words),
    databases: [],
  });
});

it('prints the settings of every database, without secrets', async () => {
  const app = configured();
  const [text, report] = [await app.ok('config'), await app.json('config')];

  expect(text).toContain('password: "[hidden]"');
  expect(text + JSON.stringify(report)).not.toContain(SECRET);
  expect(report.databases[1]).toMatchObject({
    name: 'primary_replica',
    replica: true,
    maxConnections: 10,
  });
});

it('reads .env, beneath the variables that are set', async () => {
  const app = newApp({ '.env': `DATABASE_URL="${databases.url('primary')}"\nPGAPPNAME=file\n` });
  app.env.PGAPPNAME = 'shell';

  const report = await app.json(
    'query',
    "SELECT current_database(), current_setting('application_name')",
  );

  expect(report.databases[0]?.rows).toEqual([
    { current_database: databases.settings('primary').database, current_setting: 'shell' },
  ]);
});

it('opens psql on a replica, and fails as psql does', async () => {
  const app = configured();

  expect(
    await app.ok('console', '-d', 'primary_replica', '--', '-XAtc', 'SELECT pg_is_in_recovery()'),
  ).toBe('t\n');
  expect(await app.json('console', '--', '-Xc', 'nonsense')).toMatchObject({
    exit: 1,
    databases: [{ name: 'primary', ok: false }],
  });
});

it("prints all databases' rows as one table", async () => {
  expect(await configured().ok('query', `SELECT 1 AS n, NULL AS none, E'a\\nb' AS text`)).toBe(
    [
      'database   n  none  text',
      'primary    1  NULL  a\\u000ab',
      'shard_one  1  NULL  a\\u000ab',
      '',
    ].join('\n'),
  );
});

it("keeps a script's logging out of the JSON, and ends though it leaves a timer", async () => {
  const app = configured().write({
    'noisy.mjs': `export default () => { console.log('hello'); setInterval(() => {}, 1000); return 1n; }`,
  });

  expect(await app.json('run', 'noisy.mjs')).toMatchObject({
    exit: 0,
    databases: [{ value: '1' }, { value: '1' }],
  });
});

it('draws a bar and colours on a terminal, and plain lines elsewhere', async () => {
  const app = configured().write({
    'tty.js': 'process.stdout.isTTY = process.stderr.isTTY = true;',
  });
  const plain = await app.run('db:create');
  Object.assign(app.env, { NODE_OPTIONS: '--require ./tty.js', TERM: 'xterm' });
  const terminal = await app.run('db:create');
  app.env.NO_COLOR = '1';

  expect(plain.stderr).toMatch(/^\[1\/2] \w+: already there\n\[2\/2] \w+: already there\n$/);
  expect(plain.stdout).toBe('✓ primary, shard_one: already there\n');
  expect(terminal.stderr).toMatch(/db:create █+ 2\/2/);
  expect(terminal.stdout).toContain('\u001B[32m✓');
  expect(await app.ok('db:create')).toBe(plain.stdout);
});
