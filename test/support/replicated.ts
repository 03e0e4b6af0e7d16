import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { afterAll, afterEach, beforeAll } from '@jest/globals';
import {
  connectedTo,
  ConnectionHandler,
  ConnectsTo,
  DatabaseConfigurations,
  type ConnectedToOptions,
  type ConnectsToOptions,
  type DatabaseSettings,
} from 'connects-to';
import { createPool } from 'connects-to/pg';
import { startServer, type Server } from '../cluster';

type Name = 'primary' | 'a' | 'b';

/** A primary and two replicas of the test file's own, reached as a user with no special rights. */
export function useReplicated() {
  const servers = {} as Record<Name, Server>;
  const cleanups: (() => unknown)[] = [];

  beforeAll(async () => {
    servers.primary = await startServer();
    await servers.primary.query(`
      CREATE ROLE app LOGIN; CREATE TABLE users (id int, name text); GRANT ALL ON users TO app;
      CREATE FUNCTION add_user(id int) RETURNS void LANGUAGE sql AS 'INSERT INTO users VALUES ($1)'`);
    [servers.a, servers.b] = [
      await servers.primary.startReplica(),
      await servers.primary.startReplica(),
    ];
  });
  afterEach(async () => {
    for (const cleanup of cleanups.splice(0).reverse()) await cleanup();
    await servers.primary.query('DELETE FROM users');
    await servers.primary.caughtUp();
  });
  afterAll(() => servers.primary.destroy());

  const configurations = (settings: Partial<Record<Name | 'all', DatabaseSettings>> = {}) => {
    const entry = (name: Name) => ({
      host: '127.0.0.1',
      port: servers[name].port,
      username: 'app',
      database: 'postgres',
      replica: name !== 'primary',
      ...settings.all,
      ...settings[name],
    });
    const test = { primary: entry('primary'), a: entry('a'), b: entry('b') };
    return new DatabaseConfigurations({ test }, { env: 'test', vars: {} });
  };

  return {
    servers,
    configurations,
    /** Runs after the test, before those that were given earlier. */
    later: (cleanup: () => unknown) => void cleanups.push(cleanup),
    /** Takes a server away until the test ends, or until the result is called. */
    break: async (name: Name, how: 'stop' | 'kill' | 'freeze' | 'pauseReplay') => {
      const server = servers[name];
      await server[how]();
      let mended: Promise<void> | undefined;
      const undo = {
        freeze: 'thaw',
        pauseReplay: 'resumeReplay',
        stop: 'start',
        kill: 'start',
      } as const;
      const mend = () => (mended ??= server[undo[how]]());
      cleanups.push(mend);
      return mend;
    },
    listen: (channel: string) => {
      const events: Record<string, unknown>[] = [];
      const record = (event: unknown) => events.push(event as Record<string, unknown>);
      subscribe(`connects-to:${channel}`, record);
      cleanups.push(() => unsubscribe(`connects-to:${channel}`, record));
      return events;
    },
    connect: (
      settings?: Parameters<typeof configurations>[0],
      options: Partial<ConnectsToOptions> = {},
    ) => {
      const database = { writing: 'primary', reading: ['a', 'b'], reports: 'b' };
      const Record = ConnectsTo({ database, ...options } as ConnectsToOptions)(class Record {});
      const handler = new ConnectionHandler(configurations(settings));
      const pool = createPool(handler, Record);
      cleanups.push(() => handler.close());
      /** The name of the server that answers. */
      const where = async (sql = 'SELECT inet_server_port() AS port') => {
        const { port } = (await pool.query(sql)).rows[0];
        return Object.entries(servers).find(([, server]) => server.port === port)?.[0];
      };
      const read = (own: ConnectedToOptions = {}, sql?: string) =>
        connectedTo({ role: 'reading', ...own }, () => where(sql));
      return {
        Record,
        handler,
        pool,
        where,
        read,
        /** How many of so many reads, one after another, each server answered. */
        spread: async (count: number) => {
          const counts = { primary: 0, a: 0, b: 0 };
          for (let n = 0; n < count; n++) counts[(await read()) as Name]++;
          return counts;
        },
        states: async () => (await handler.health()).map(({ state }) => state).join(' '),
      };
    },
  };
}
