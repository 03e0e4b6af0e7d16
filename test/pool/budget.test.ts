import { afterAll, afterEach, beforeAll, expect, it } from '@jest/globals';
import {
  connectedTo,
  ConnectionHandler,
  ConnectsTo,
  DatabaseConfigurations,
  type DatabaseSettings,
} from 'connects-to';
import { createPool } from 'connects-to/pg';
import { Client } from 'pg';
import { startServer, type Server } from '../cluster';

const TENANTS = Array.from({ length: 150 }, (_, index) => `t${index}`);
const Tenant = ConnectsTo({
  shards: Object.fromEntries(TENANTS.map((name) => [name, { writing: name }])),
})(class Tenant {});

let server: Server;
let handler: ConnectionHandler;

beforeAll(async () => {
  server = await startServer({ settings: { max_connections: 100 } });
  const client = new Client(server.url());
  await client.connect();
  for (const name of TENANTS) await client.query(`CREATE DATABASE ${name}`);
  await client.end();
}, 240_000);
afterEach(() => handler.close());
afterAll(() => server.destroy());

function poolWith(settings: DatabaseSettings) {
  const test = Object.fromEntries(
    TENANTS.map((name) => [name, { url: server.url(name), ...settings }]),
  );
  handler = new ConnectionHandler(new DatabaseConfigurations({ test }, { env: 'test', vars: {} }));
  return createPool(handler, Tenant);
}

/** Visits each tenant, so many at once, and gives the most connections that the server saw. */
async function visitAll(settings: DatabaseSettings, atOnce: number, rounds = 1) {
  const pool = poolWith(settings);
  const queue = Array.from({ length: rounds }, () => TENANTS).flat();
  let most = 0;
  const caller = async () => {
    for (let shard; (shard = queue.pop());) {
      const { rows } = await connectedTo({ shard }, () =>
        pool.query(`SELECT current_database() AS name, count(*)::int AS open
                      FROM pg_stat_activity WHERE backend_type = 'client backend'`),
      );
      expect(rows[0].name).toBe(shard);
      most = Math.max(most, rows[0].open);
    }
  };
  await Promise.all(Array.from({ length: atOnce }, caller));
  return most;
}

it('serves 150 databases, 32 at once, on a server that allows 100 connections', async () => {
  expect(await visitAll({}, 32, 3)).toBeLessThanOrEqual(50);
});

it('keeps to server_max_connections', async () => {
  expect(
    await visitAll({ server_max_connections: 4, checkout_timeout: 20 }, 16),
  ).toBeLessThanOrEqual(4);
});

it('makes room by itself when the server is fuller than the budget thinks', async () => {
  expect(await visitAll({ server_max_connections: 500 }, 8)).toBeLessThanOrEqual(100);
});

it('keeps connections for transactions that need a second database', async () => {
  const pool = poolWith({ server_max_connections: 3, checkout_timeout: 20 });
  const readAnother = async (shard: string) => {
    const client = await pool.connect();
    await client.query('BEGIN');
    await connectedTo({ shard }, () => client.query('SELECT pg_advisory_xact_lock(1)'));
    const { rows } = await connectedTo({ shard: 't149' }, () =>
      client.query('SELECT current_database() AS name'),
    );
    await client.query('COMMIT');
    client.release();
    return rows[0].name;
  };

  expect(new Set(await Promise.all(TENANTS.slice(0, 20).map(readAnother)))).toEqual(
    new Set(['t149']),
  );
});

it('does not let a busy database starve a quiet one', async () => {
  const pool = poolWith({ server_max_connections: 2 });
  let served = false;
  const hog = () =>
    connectedTo({ shard: 't0' }, async () => {
      while (!served) await pool.query('SELECT 1');
    });
  const hogs = Promise.all(Array.from({ length: 8 }, hog));

  const quiet = connectedTo({ shard: 't1' }, () => pool.query('SELECT 1')).finally(
    () => (served = true),
  );

  expect((await quiet).rowCount).toBe(1);
  await hogs;
});
