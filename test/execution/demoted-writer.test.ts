import { afterAll, beforeAll, expect, it } from '@jest/globals';
import { ConnectionHandler, DatabaseConfigurations, ReadOnlyError } from 'connects-to';
import { createPool } from 'connects-to/pg';
import { startProxy, type Proxy } from '../cluster';
import { useDatabases } from '../support/databases';

const { settings, query, ids } = useDatabases(['primary']);
let secondHost: Proxy;
let handler: ConnectionHandler;

beforeAll(async () => {
  // The first call meets what a demotion between its two transactions would give: SQLSTATE 25006.
  await query(
    'primary',
    `CREATE TABLE payments (id serial);
     CREATE PROCEDURE pay_twice() LANGUAGE plpgsql AS $$ BEGIN
       INSERT INTO payments DEFAULT VALUES;
       COMMIT;
       IF (SELECT count(*) FROM payments) = 1 THEN SET LOCAL transaction_read_only = on; END IF;
       INSERT INTO payments DEFAULT VALUES;
     END $$`,
  );
  const { host, port, username, database } = settings('primary');
  secondHost = await startProxy({ port });
  const url = `postgres://${username}@${host}:${port},${host}:${secondHost.port}/${database}`;
  handler = new ConnectionHandler(
    new DatabaseConfigurations({ test: { primary: url } }, { env: 'test', vars: {} }),
  );
});
afterAll(async () => {
  await handler.close();
  await secondHost.close();
});

it('does not retry a procedure that a demoted writer refused, since a part has committed', async () => {
  const outcome = await createPool(handler)
    .query('CALL pay_twice()')
    .catch((error: unknown) => error);

  expect(await ids('primary', 'payments')).toEqual([1]);
  expect(outcome).toBeInstanceOf(ReadOnlyError);
});
