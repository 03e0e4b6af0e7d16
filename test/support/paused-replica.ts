import { afterAll, beforeAll, beforeEach } from '@jest/globals';
import { ConnectionHandler, ConnectsTo, DatabaseConfigurations } from 'connects-to';
import { createPool } from 'connects-to/pg';
import type { Pool } from 'pg';
import { startServer, type Server } from '../cluster';
import { until } from './until';

/** A primary and a replica that replays nothing during a test, so that a stale read is certain. */
export function usePausedReplica() {
  const Record = ConnectsTo({ database: { writing: 'primary', reading: 'replica' } })(
    class Record {},
  );
  const handlers: ConnectionHandler[] = [];
  const state = {
    Record,
    primary: undefined as unknown as Server,
    replica: undefined as unknown as Server,
    handler: undefined as unknown as ConnectionHandler,
    pool: undefined as unknown as Pool,
    /** As another process would have. */
    newHandler: () => {
      const test = {
        primary: state.primary.url(),
        replica: { url: state.replica.url(), replica: true },
      };
      handlers.push(
        new ConnectionHandler(new DatabaseConfigurations({ test }, { env: 'test', vars: {} })),
      );
      return handlers.at(-1)!;
    },
    resume: async () => {
      await state.replica.query('SELECT pg_wal_replay_resume()');
      await state.primary.caughtUp();
    },
  };

  beforeAll(async () => {
    state.primary = await startServer();
    await state.primary.query(`
      CREATE TABLE users (id int PRIMARY KEY, name text);
      CREATE FUNCTION add_user(id int) RETURNS void LANGUAGE sql AS 'INSERT INTO users VALUES ($1)'`);
    state.replica = await state.primary.startReplica();
    state.handler = state.newHandler();
    state.pool = createPool(state.handler, Record);
  });
  beforeEach(async () => {
    await state.primary.query('DELETE FROM users');
    await state.resume();
    await state.replica.query('SELECT pg_wal_replay_pause()');
    await until(
      async () =>
        (await state.replica.query("SELECT WHERE pg_get_wal_replay_pause_state() = 'paused'"))
          .length,
    );
  });
  afterAll(async () => {
    await Promise.all(handlers.map((handler) => handler.close()));
    await state.primary.destroy();
  });
  return state;
}
