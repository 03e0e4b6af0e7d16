import { expect, it } from '@jest/globals';
import { useDatabases } from '../support/databases';
import { useApps } from './app';

const { settings, query } = useDatabases(['one', 'two']);
const newApp = useApps();

it('interleaves sequences by the stride given, but for those skipped', async () => {
  const app = newApp({
    'config/database.yml': { development: { one: settings('one'), two: settings('two') } },
  });
  for (const name of ['one', 'two']) {
    await query(name, 'CREATE TABLE a (id serial); CREATE TABLE b (id serial)');
  }

  const { stdout } = await app.run(
    'db:sequences:interleave',
    '--stride',
    '8',
    '--skip',
    'b_id_seq',
  );
  expect(stdout).toContain('1 of 1 sequences changed; a_id_seq has 268M ids left');
  const next = "SELECT (nextval('a_id_seq') % 8)::int AS a, nextval('b_id_seq')::int AS b";
  expect(await query('two', next)).toEqual([{ a: 2, b: 1 }]);
});
