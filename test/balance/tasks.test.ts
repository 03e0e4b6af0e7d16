import { describe, expect, it } from '@jest/globals';
import { adoptTenants, drainShard, rebalanceShards, shardStats } from 'connects-to/tasks';
import { useApps } from '../cli/app';
import { SHARDS, useMoves } from '../moves/app';
import { until } from '../support/until';

const { newProcess, query, everywhere, ids, shardOf, leftovers, settings, session } = useMoves();
const newApp = useApps();

const reserve = (shard: string, key: number) =>
  query('directory', 'UPDATE connects_to.shards SET reserved_for = $2 WHERE name = $1', [
    shard,
    key,
  ]);

describe('adoptTenants', () => {
  it('places keys where their rows are, but none that is on two shards', async () => {
    const { handler, Tenant, directory } = newProcess();
    await directory.updateShard('two', { open: false });
    await query('one', 'CREATE INDEX ON notes (tenant); INSERT INTO notes VALUES (4, 4), (6, 6)');
    await query('two', 'INSERT INTO notes VALUES (5, 5), (6, 6)');

    const planned = await adoptTenants(handler, Tenant, { dryRun: true });
    expect(await shardOf(4)).toBeUndefined();
    expect(await adoptTenants(handler, Tenant)).toEqual(planned);

    expect(planned).toMatchObject({
      ok: false,
      known: 3,
      conflicts: [{ key: '6', shards: ['one', 'two'] }],
    });
    expect(await Promise.all([4, 5, 6].map(shardOf))).toEqual(['one', 'two', undefined]);
  });

  it('knows the old rows of a move from strays, and from a global table', async () => {
    const { handler, Tenant, move } = newProcess();
    await move(1, 'three', { offline: true });
    await query('one', 'CREATE TABLE users (tenant int); INSERT INTO users VALUES (3)');

    expect((await adoptTenants(handler, Tenant)).conflicts).toMatchObject([{ key: '3' }]);
    expect(await adoptTenants(handler, Tenant, { skip: 'users' })).toMatchObject({
      ok: true,
      known: 3,
    });
    await expect(adoptTenants(handler, Tenant, { skip: 'usres' })).rejects.toThrow(
      'no table "usres"',
    );
    expect(await shardOf(1)).toBe('three');
  });

  it("takes any text as text, and refuses what is no key or is on another tenant's shard", async () => {
    const { handler, Tenant } = newProcess();
    const [odd, upper] = [`o'"\\,{}`, 'ABCDEF00-0000-0000-0000-000000000000'];
    await query('one', 'CREATE TABLE "a""b" (key text, tenant text UNIQUE)');
    await query('one', 'INSERT INTO "a""b" (tenant) SELECT unnest($1::text[])', [
      [odd, upper, '', null],
    ]);
    await query('three', 'INSERT INTO notes VALUES (7, 7)');
    await reserve('three', 9);

    const { conflicts } = await adoptTenants(handler, Tenant);

    expect(conflicts.map(({ key }) => key)).toEqual(['', '7', upper]);
    expect(await shardOf(odd)).toBe('one');
  });
});

describe('shardStats', () => {
  it('estimates a large table from a sample, and counts old rows apart', async () => {
    const { handler, Tenant, move } = newProcess();
    await move(3, 'three', { offline: true });
    await query(
      'one',
      `CREATE UNLOGGED TABLE wide (tenant int, text text) WITH (fillfactor = 10);
       INSERT INTO wide SELECT 1 + (n % 10 = 0)::int, repeat('x', 964) FROM generate_series(1, 4000) AS n`,
    );

    const { shards, largeTenants } = await shardStats(handler, Tenant, { interval: 0 });

    const [one, three, two] = shards;
    expect(one).toMatchObject({ name: 'one', tenants: 2, isEstimate: true });
    expect(Number(one?.bytes) / 4_000_000).toBeCloseTo(1, 1);
    expect(two).toMatchObject({
      tenants: 0,
      bytes: 0,
      otherBytes: three?.bytes,
      isEstimate: false,
    });
    expect(largeTenants[0]).toMatchObject({ key: '1', shard: 'one' });
  });

  it('finds the shard that is being written to', async () => {
    const { handler, Tenant } = newProcess();
    const client = await session('two');
    const stop = new AbortController();
    const writing = (async () => {
      while (!stop.signal.aborted) await client.query("UPDATE notes SET text = 'c'");
    })();

    await until(async () => {
      const { shards } = await shardStats(handler, Tenant, { interval: 0.5 });
      return shards.some(
        (one) => one.name === 'two' && one.isHot && Number(one.writesPerSecond) > 0,
      );
    }).finally(() => stop.abort());
    await writing;
  });

  it('reports a shard that it cannot reach, around which no plan is made', async () => {
    const { handler, Tenant } = newProcess({}, { three: { database: 'missing' } });

    expect(await shardStats(handler, Tenant, { interval: 0 })).toMatchObject({
      ok: false,
      shards: [{ tenants: 2 }, { error: expect.stringContaining('missing') }, { tenants: 1 }],
    });
    await expect(rebalanceShards(handler, Tenant)).rejects.toThrow('missing');
  });
});

describe('rebalanceShards', () => {
  it('changes nothing without apply, and finishes a move that was cut off', async () => {
    const { handler, Tenant, moveUntil } = newProcess();
    expect(await rebalanceShards(handler, Tenant)).toMatchObject({
      skew: 100,
      plannedSkew: 0,
      moves: [{ key: '2', to: 'three', outcome: 'planned' }],
    });
    expect(await ids('three')).toEqual([]);
    await moveUntil('verify', 1, 'three');

    const { moves } = await rebalanceShards(handler, Tenant, { apply: true, offline: true });

    expect(moves).toMatchObject([{ key: '1', resumes: true, outcome: 'moved' }]);
    expect(await ids('three')).toEqual([11, 12]);
    expect(await leftovers()).toEqual([]);
    expect(await rebalanceShards(handler, Tenant)).toMatchObject({ skew: 0, moves: [] });
  });

  it("leaves alone a tenant's own shard, and a key that is kept", async () => {
    const { handler, Tenant } = newProcess();
    await reserve('two', 3);

    expect(await rebalanceShards(handler, Tenant, { keep: [1], by: 'tenants' })).toMatchObject({
      moves: [{ key: '2', to: 'three', size: 1 }],
    });
    await expect(drainShard(handler, Tenant, 'two')).rejects.toThrow('tenants:move');
    await expect(rebalanceShards(handler, Tenant, { threshold: 0.2 })).rejects.toThrow('percent');
  });
});

describe('drainShard', () => {
  it('goes on past a tenant that is refused, and excludes a second run', async () => {
    const { handler, Tenant, directory } = newProcess();
    await directory.updateShard('three', { open: false });
    await query('two', 'INSERT INTO notes VALUES (11, 3)');
    await query('one', 'CREATE TABLE users (tenant int)');
    const options = { offline: true, skip: 'users' };

    await expect(drainShard(handler, Tenant, 'one', { skip: 'usres' })).rejects.toThrow('usres');
    expect((await directory.shards())[0]).toMatchObject({ name: 'one', open: true });

    const blocker = await session('one');
    await blocker.query('BEGIN; LOCK notes');
    const draining = drainShard(handler, Tenant, 'one', options);
    await until(async () => (await query('one', 'SELECT FROM pg_locks WHERE NOT granted')).length);
    await expect(rebalanceShards(handler, Tenant, { apply: true })).rejects.toThrow('Another run');
    await blocker.query('COMMIT');

    const { moves, ...rest } = await draining;
    expect(rest).toMatchObject({ ok: false, remaining: 1 });
    expect(Object.fromEntries(moves.map(({ key, outcome }) => [key, outcome]))).toEqual({
      1: 'refused',
      2: 'moved',
    });

    await query('two', 'DELETE FROM notes WHERE id = 11');
    expect(await drainShard(handler, Tenant, 'one', options)).toMatchObject({
      ok: true,
      remaining: 0,
    });
    expect(await ids('two')).toEqual([11, 12, 21, 22, 31, 32]);
    await expect(drainShard(handler, Tenant, 'two')).rejects.toThrow('No open shard');
    expect(await directory.place(4)).toBe('two');
  });
});

it('is on the command line', async () => {
  const databases = Object.fromEntries(
    ['directory', ...SHARDS].map((name) => [name, settings(name)]),
  );
  const app = newApp({
    'app.js': `const { byDirectory, ConnectionHandler, ConnectsTo, DatabaseConfigurations } = require('connects-to');
      const shards = { one: { writing: 'one' }, two: { writing: 'two' }, three: { writing: 'three' } };
      const Tenant = ConnectsTo({ shards, shardBy: byDirectory({ database: 'directory' }), shardKey: 'tenant' })(class {});
      const configurations = new DatabaseConfigurations({ development: ${JSON.stringify(databases)} });
      module.exports = { handler: new ConnectionHandler(configurations), classes: [Tenant] };`,
  });
  const run = (...words: string[]) => app.ok(...words, '--app', 'app.js');
  await everywhere('ALTER TABLE notes ALTER tenant TYPE text');
  await query('two', 'INSERT INTO notes VALUES (4, $1, $2)', ['\u001B[2J', 'x'.repeat(100)]);

  expect(await run('tenants:adopt')).toBe(
    'two: 1 key\nAdopted 1 key; the directory already had 3\n',
  );
  const [stats, plan] = await Promise.all([
    run('shards:stats', '--interval', '0.1'),
    run('shards:rebalance'),
  ]);
  expect(stats).toMatch(/^two +█{10} 2 +█{10} \d+ B \(\+\d+%\)/m);
  expect(stats).toContain('\\u001b[2J is large');
  expect(plan).toContain('Add --apply');
  expect(await app.json('shards:drain', 'one', '--offline', '--app', 'app.js')).toMatchObject({
    exit: 0,
    remaining: 0,
  });
  expect(await ids('three')).toEqual([11, 12, 21, 22]);
});
