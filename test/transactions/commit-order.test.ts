import { afterAll, afterEach, beforeAll, describe, expect, it } from '@jest/globals';
import {
  connectedTo,
  ConnectionHandler,
  ConnectsTo,
  DatabaseConfigurations,
  DatabaseUnavailableError,
  transaction,
} from 'connects-to';
import { createPool } from 'connects-to/pg';
import { recoverTransactions } from 'connects-to/tasks';
import { startServer, type Server } from '../cluster';
import { startTripwire, type Tripwire } from '../cluster/tripwire';

const NAMES = ['one', 'two', 'three'] as const;
type Name = (typeof NAMES)[number];
const COMMIT = 'COMMIT\0';

const handlers: ConnectionHandler[] = [];
const wires = {} as Record<Name, Tripwire>;
/** Where each tripwire sends its new connections. */
const targets = {} as Record<Name, { port: number }>;
let server: Server;

const on = (name: Name, sql: string) => server.query(sql, undefined, name);
const ids = async (name: Name) => (await on(name, 'SELECT id FROM orders')).map(({ id }) => id);

function open() {
  const entry = (database: Name) => {
    const { host, port } = wires[database];
    return { host, port, username: server.username, database };
  };
  const test = Object.fromEntries(NAMES.map((name) => [name, entry(name)]));
  const handler = new ConnectionHandler(
    new DatabaseConfigurations({ test }, { env: 'test', vars: {} }),
  );
  handlers.push(handler);
  const shards = Object.fromEntries(NAMES.map((name) => [name, { writing: name }]));
  const pool = createPool(handler, ConnectsTo({ shards })(class Shard {}));
  const sql = (shard: Name, text: string) => connectedTo({ shard }, () => pool.query(text));
  return { handler, sql, add: (shard: Name) => sql(shard, 'INSERT INTO orders VALUES (1)') };
}

beforeAll(async () => {
  server = await startServer({ settings: { max_prepared_transactions: 5 } });
  for (const name of NAMES) {
    await server.query(`CREATE DATABASE ${name}`);
    await on(name, 'CREATE TABLE orders (id int)');
    wires[name] = await startTripwire((targets[name] = { port: server.port }));
  }
});
afterEach(async () => {
  await Promise.all(handlers.splice(0).map((handler) => handler.close()));
  for (const name of NAMES) await on(name, 'DELETE FROM orders');
});
afterAll(() => Promise.all([...NAMES.map((name) => wires[name].close()), server.destroy()]));

describe('a transaction that writes one database and keeps a snapshot of another', () => {
  it.each(['before', 'after'])(
    'commits nothing if the snapshot, taken %s the write, is lost at its commit',
    async (order) => {
      const { sql, add } = open();
      const steps = [() => sql('two', 'SELECT id FROM orders'), () => add('one')];
      if (order === 'after') steps.reverse();
      void wires.two.catch('before', COMMIT).then((held) => held.cut());

      const work = transaction(
        async () => {
          for (const step of steps) await step();
        },
        { isolation: 'repeatable read' },
      );

      await expect(work).rejects.toThrow(DatabaseUnavailableError);
      expect(await ids('one')).toEqual([]);
    },
  );
});

describe('a two-phase transaction', () => {
  const isLocked = async () =>
    !(await on('three', 'SELECT pg_try_advisory_xact_lock(7) AS taken'))[0]?.taken;

  it.each([
    { written: ['one'], last: 'one', statement: COMMIT },
    { written: ['one', 'two'], last: 'two', statement: 'COMMIT PREPARED' },
  ] as const)(
    'holds a lock on a database that it did not write until $written have committed',
    async ({ written, last, statement }) => {
      const { sql, add } = open();
      const caught = wires[last].catch('before', statement);
      const work = transaction(
        async () => {
          await sql('three', 'SELECT pg_advisory_xact_lock(7)');
          for (const name of written) await add(name);
        },
        { twoPhase: true },
      );

      const held = await caught;
      const atLastCommit = { locked: await isLocked(), ids: await ids(last) };
      held.resume();
      await work;

      expect(atLastCommit).toEqual({ locked: true, ids: [] });
      expect({ locked: await isLocked(), ids: await ids(last) }).toEqual({
        locked: false,
        ids: [1],
      });
    },
  );

  it("leaves a part to recovery if the participant's address now leads to another server", async () => {
    const stranger = await startServer();
    try {
      await stranger.query('CREATE DATABASE two');
      const { add } = open();
      void wires.two.catch('before', 'COMMIT PREPARED').then((held) => {
        targets.two.port = stranger.port;
        held.cut();
      });

      const outcome = await transaction(() => add('one').then(() => add('two')), {
        twoPhase: true,
      }).catch((error: unknown) => error);
      targets.two.port = server.port;
      const { ok } = await recoverTransactions(open().handler);

      expect(outcome).toMatchObject({ code: 'COMMIT_UNFINISHED' });
      expect([ok, await ids('one'), await ids('two')]).toEqual([true, [1], [1]]);
    } finally {
      await stranger.destroy();
    }
  });
});
