import { expect, it } from '@jest/globals';
import {
  byDirectory,
  connectedTo,
  ConnectionHandler,
  ConnectsTo,
  DatabaseConfigurations,
} from 'connects-to';
import { createPool } from 'connects-to/pg';
import {
  adoptTenants,
  cleanUpMoves,
  interleaveSequences,
  rebalanceShards,
} from 'connects-to/tasks';
import { SHARDS, TTL, useMoves } from '../moves/app';
import { until } from '../support/until';

const { settings, query, everywhere, leftovers } = useMoves();

const SCHEMA = `
  DROP TABLE notes;
  CREATE TABLE accounts (id int PRIMARY KEY);
  CREATE TABLE memberships (tenant_id int REFERENCES accounts);
  CREATE TABLE orders (id bigserial PRIMARY KEY, tenant_id int NOT NULL);
  CREATE UNIQUE INDEX own ON orders (tenant_id, id);
  ALTER TABLE orders REPLICA IDENTITY USING INDEX own`;

/** A process of the app: 0 has one database, 1 also records its sign-ups, and 2 routes by the directory. */
function release(version: 0 | 1 | 2) {
  const test = {
    primary: settings('one'),
    shard_two: settings('two'),
    shard_three: settings('three'),
  };
  const handler = new ConnectionHandler(
    new DatabaseConfigurations({ test }, { env: 'test', vars: {} }),
  );
  const shards = {
    one: { writing: 'primary' },
    two: { writing: 'shard_two' },
    three: { writing: 'shard_three' },
  };
  const shardBy = byDirectory({ database: 'primary', ttl: TTL });
  const Global = ConnectsTo({ database: { writing: 'primary' } })(class Global {});
  const Placed = ConnectsTo({ shards, shardBy, shardKey: 'tenantId' })(class Placed {});
  const Before = ConnectsTo({ shards, shardBy: () => 'one', shardKey: 'tenantId' })(
    class Before {},
  );
  const global = createPool(handler, Global);
  const tenants = createPool(handler, [Global, Before, Placed][version]);
  return {
    handler,
    Placed,
    async signUp(key: number) {
      if (version > 0) await handler.directory(Placed).place(key);
      await global.query('INSERT INTO accounts VALUES ($1)', [key]);
      await global.query('INSERT INTO memberships VALUES ($1)', [key]);
    },
    async order(key: number) {
      const insert = () =>
        tenants.query('INSERT INTO orders (tenant_id) VALUES ($1) RETURNING id', [key]);
      const { rows } = await (version > 0 ? connectedTo({ key }, insert) : insert());
      return `${key}:${(rows[0] as { id: string }).id}`;
    },
  };
}

it('goes from one database to three under a writer, as docs/rebalancing.md says', async () => {
  await everywhere(SCHEMA);
  const [old, first, second, operator] = [release(0), release(1), release(2), release(2)];
  const { handler, Placed } = operator;
  const directory = handler.directory(Placed);
  const skip = 'memberships';

  let running = [old];
  const keys: number[] = [];
  const acknowledged: string[] = [];
  const stop = new AbortController();
  const signUp = async (key: number, app: typeof old) => {
    await app.signUp(key);
    keys.push(key);
  };
  for (const key of [1, 2, 3, 4]) await signUp(key, old);
  await old.signUp(99);
  let [rounds, failure]: [number, unknown] = [0, undefined];
  const writing = (async () => {
    for (; !stop.signal.aborted; rounds++)
      for (const app of running) for (const key of keys) acknowledged.push(await app.order(key));
  })().catch((error: unknown) => (failure = error));
  const serve = async (...apps: (typeof old)[]) => {
    running = apps;
    const enough = rounds + 2;
    await until(() => failure ?? rounds >= enough);
    expect(failure).toBeUndefined();
  };

  try {
    await serve(old);
    expect(await interleaveSequences(handler)).toMatchObject({ ok: true });
    for (const name of ['two', 'three']) await directory.updateShard(name, { open: false });

    await serve(old, first);
    await signUp(5, old);
    await serve(first);

    expect(await adoptTenants(handler, Placed, { skip })).toMatchObject({ ok: true });
    for (const { id } of await query('one', 'SELECT id FROM accounts'))
      await directory.place(id as number);
    await signUp(6, first);

    await serve(first, second);
    await signUp(7, second);
    await serve(first, second);
    await serve(second);
    acknowledged.push(await second.order(99));

    for (const name of ['two', 'three']) await directory.updateShard(name, { open: true });
    await signUp(8, second);
    const { ok, moves } = await rebalanceShards(handler, Placed, { skip, apply: true });
    expect({ ok, errors: moves.flatMap(({ error }) => error ?? []) }).toEqual({
      ok: true,
      errors: [],
    });
    await serve(second);
    expect(await adoptTenants(handler, Placed, { skip })).toMatchObject({ ok: true, known: 9 });
    await cleanUpMoves(handler, Placed);
  } finally {
    stop.abort();
    await writing;
    await Promise.all([old, first, second, operator].map((app) => app.handler.close()));
  }

  expect(failure).toBeUndefined();
  const stored: string[] = [];
  for (const shard of SHARDS) {
    const rows = await query(
      shard,
      "SELECT tenant_id::text AS key, tenant_id || ':' || id AS row FROM orders",
    );
    const placed = await query('one', 'SELECT key FROM connects_to.keys WHERE shard = $1', [shard]);
    expect(placed.length).toBeGreaterThan(1);
    expect(new Set(rows.map(({ key }) => key))).toEqual(new Set(placed.map(({ key }) => key)));
    stored.push(...rows.map(({ row }) => row as string));
  }
  expect(stored.sort()).toEqual(acknowledged.sort());
  expect(new Set(stored.map((row) => row.split(':')[1])).size).toBe(stored.length);
  expect(await query('one', 'TABLE memberships')).toHaveLength(9);
  expect(await leftovers()).toEqual([]);
}, 60_000);
