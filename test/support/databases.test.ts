import { expect, it } from '@jest/globals';
import { query } from '../cluster/query';
import { useDatabases } from './databases';

const databases = useDatabases(['one', 'two']);
const twins = useDatabases(['one']);

it('gives every caller databases of its own', async () => {
  await databases.query(
    'one',
    'CREATE TABLE "order" (id int); INSERT INTO "order" VALUES (10), (9)',
  );

  expect(await databases.ids('one', 'order')).toEqual([9, 10]);
  await expect(databases.ids('two', 'order')).rejects.toThrow('does not exist');
  await expect(twins.ids('one', 'order')).rejects.toThrow('does not exist');
});

it.each([0, 1])('has a committed row on replica %i once it has caught up', async (index) => {
  await databases.query('two', `CREATE TABLE copy_${index} AS SELECT 1 AS id`);
  await databases.caughtUp();

  const sql = `SELECT id, pg_is_in_recovery() AS replica FROM copy_${index}`;
  const rows = await query(databases.replicaSettings('two', index), sql);
  expect(rows).toEqual([{ id: 1, replica: true }]);
});
