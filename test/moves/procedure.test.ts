import { expect, it } from '@jest/globals';
import { connectedTo, TenantMovedError } from 'connects-to';
import { until } from '../support/until';
import { useMoves } from './app';

const { newProcess, everywhere, query, ids, session } = useMoves();

it('does not retry a procedure that met the fence, since a part has committed', async () => {
  await everywhere(`
    CREATE PROCEDURE add_two_notes() LANGUAGE plpgsql AS $$ BEGIN
      INSERT INTO notes (id, tenant) SELECT max(id) + 1, 1 FROM notes WHERE tenant = 1;
      COMMIT;
      PERFORM pg_advisory_xact_lock(7);
      INSERT INTO notes (id, tenant) VALUES (19, 1);
    END $$`);
  const blocker = await session('one');
  await blocker.query('SELECT pg_advisory_lock(7)');
  const { pool } = newProcess();

  const outcome = connectedTo({ key: 1 }, () => pool.query('CALL add_two_notes()')).catch(
    (error: unknown) => error,
  );
  await until(async () => (await query('one', 'SELECT FROM pg_locks WHERE NOT granted')).length);
  await newProcess().move(1, 'two', { offline: true });
  await blocker.query('SELECT pg_advisory_unlock(7)');

  expect(await outcome).toBeInstanceOf(TenantMovedError);
  expect(await ids('two')).toEqual([11, 12, 13, 31, 32]);
});
