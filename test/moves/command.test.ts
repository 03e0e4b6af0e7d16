import { expect, it } from '@jest/globals';
import { useApps } from '../cli/app';
import { until } from '../support/until';
import { SHARDS, TTL, useMoves } from './app';

const { settings, query, everywhere, ids, newProcess, session } = useMoves();
const newApp = useApps();

function app() {
  const shards = SHARDS.map((name) => [name, { ...settings(name), migrations_paths: 'db/shards' }]);
  const made = newApp({
    'config/database.yml': {
      development: { primary: settings('directory'), ...Object.fromEntries(shards) },
    },
    'app.js': `
      const { byDirectory, ConnectionHandler, ConnectsTo, loadConfigurations } = require('connects-to');
      const Tenant = ConnectsTo({
        shards: { one: { writing: 'one' }, two: { writing: 'two' } },
        shardBy: byDirectory({ database: 'primary', ttl: ${TTL} }),
        shardKey: 'tenant',
      })(class Tenant {});
      module.exports = { handler: new ConnectionHandler(loadConfigurations()), classes: [Tenant] };`,
    'db/shards/1.js': `exports.M = class M1700000000001 {
      up = (runner) => runner.query("UPDATE notes SET text = text || '!'");
      down() {}
    }`,
  });
  return { made, run: (...args: string[]) => made.run(...args, '--app', 'app.js') };
}

it('checks, moves and cleans up, and a migration and its dump pass over the fence', async () => {
  const { made, run } = app();
  await query('two', 'INSERT INTO notes VALUES (11, 3)');
  expect(await run('tenants:move', '1', '--to', 'two', '--dry-run')).toMatchObject({
    code: 1,
    stdout: expect.stringMatching(/ok +wal_level.*failed +ids: .*cannot move from one to two/s),
  });
  await query('two', 'DELETE FROM notes WHERE id = 11');
  // Under such an identity the fence has one more trigger, with a name of another form.
  await everywhere(
    'CREATE UNIQUE INDEX own ON notes (tenant, id); ALTER TABLE notes REPLICA IDENTITY USING INDEX own',
  );

  expect(await run('tenants:move', '1', '--to', 'two')).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(/^notes: 2 rows, by tenant\n1 moved from one to two/),
    stderr: expect.stringMatching(/1: copy.*1: verify.*1: switch/s),
  });
  expect((await run('doctor')).stdout).not.toContain('fence');
  await made.ok('db:migrate', '--database', 'one');
  await made.ok('db:schema:dump', '--database', 'one');
  expect(await query('one', "SELECT FROM notes WHERE text LIKE '_!'")).toHaveLength(4);
  const [dump] = /db\/\S+\.sql/.exec(await made.ok('db:schema:dump', '--database', 'one'))!;
  expect(made.read(dump)).toMatch(/^(?!.*fence).*CREATE TABLE public.notes/s);

  expect((await run('tenants:cleanup')).stdout).toBe('1: deleted 2 old rows from one\n');
  expect([await ids('one'), await ids('two')]).toEqual([
    [21, 22],
    [11, 12, 31, 32],
  ]);
}, 90_000);

it('counts a single row in the singular', async () => {
  const { run } = app();
  await query('one', 'DELETE FROM notes WHERE id = 12');

  const moved = await run('tenants:move', '1', '--to', 'two', '--offline');

  expect(moved.stdout).toMatch(/^notes: 1 row, by tenant$/m);
  expect((await run('tenants:cleanup')).stdout).toBe('1: deleted 1 old row from one\n');
}, 90_000);

it('makes a migration wait for a move, and refuses one after a move that was cut off', async () => {
  const { made, run } = app();
  await newProcess().moveUntil('switch', 1, 'two');
  const writer = await session('one');
  await writer.query('BEGIN; INSERT INTO notes VALUES (13, 1)');
  const mover = made.start('tenants:move', '1', '--to', 'two', '--app', 'app.js');
  const doing = (text: string) =>
    query('one', 'SELECT FROM pg_stat_activity WHERE starts_with(query, $1)', [text]);
  await until(
    async () =>
      (await query('one', "SELECT FROM pg_locks WHERE locktype = 'advisory' AND NOT granted"))
        .length,
  );

  const migrator = made.json('db:migrate', '--database', 'two');
  await until(async () => (await doing('SELECT pg_try_advisory_lock(72707369)')).length);
  mover.child.kill('SIGKILL');
  expect((await migrator).databases).toMatchObject([{ ok: false, code: 'MOVE_UNFINISHED' }]);

  await writer.query('COMMIT');
  expect((await run('tenants:move', '1', '--abort')).stdout).toContain('1 stays on one');
  await made.ok('db:migrate', '--database', 'two');
  expect(await ids('two')).toEqual([31, 32]);
}, 90_000);
