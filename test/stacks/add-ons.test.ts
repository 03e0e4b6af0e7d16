import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { beforeAll, describe, expect, it } from '@jest/globals';
import { freePort } from '../cluster';
import { useShop } from '../support/shop';
import { installApp, INSTALLING_MS } from './install';

const shop = useShop();
const { settings, replicaSettings } = shop;

let app: string;
beforeAll(async () => {
  app = await installApp('test/stacks/apps/add-ons');
}, INSTALLING_MS);

/** Runs a scenario of the app in a process of its own, and adds the rows that it left. */
async function run(file: string, scenario: string, { entries = {}, env = {} } = {}) {
  const DATABASES = JSON.stringify({
    primary: settings('primary'),
    shard_one: settings('shard_one'),
    shard_one_a: replicaSettings('shard_one'),
    shard_two: settings('shard_two'),
    ...entries,
  });
  const { stdout } = await promisify(execFile)(process.execPath, ['main.js', file, scenario], {
    cwd: app,
    env: { ...process.env, ...env, DATABASES },
  });
  return { ...(JSON.parse(stdout) as Record<string, unknown>), rows: await shop.rows() };
}

const orders = (one: number[], two: number[] = []) => [
  ...one.map((id) => `shard_one.orders#${id}`),
  ...two.map((id) => `shard_two.orders#${id}`),
];

describe('typeorm-transactional', () => {
  const file = 'typeorm-transactional';

  it.each(['CLS_HOOKED', 'ASYNC_LOCAL_STORAGE'])(
    'commits, rolls back and propagates on the chosen shard, with %s',
    async (STORAGE_DRIVER) => {
      expect(await run(file, 'alone', { env: { STORAGE_DRIVER } })).toEqual({
        warnings: [],
        rows: orders([4, 5], [1]),
      });
    },
  );

  it('loses no guard, though it replaces methods of the DataSource', async () => {
    expect(await run(file, 'guards')).toEqual({
      result: ['UnsupportedQueryError', 'ReadOnlyError', 'CrossDatabaseError'],
      warnings: [],
      rows: [],
    });
  });

  it('takes transaction() and afterCommit in, and lets requiresNew outlive it', async () => {
    expect(await run(file, 'oursInside')).toEqual({ warnings: [], rows: orders([4, 5], [7]) });
  });

  it.each(['oursOutside', 'notSupported'])(
    'warns once that it cannot leave a transaction(): %s',
    async (scenario) => {
      expect(await run(file, scenario)).toEqual({
        warnings: [expect.stringMatching(/^CONNECTS_TO_MIXED_TRANSACTIONS: .*requiresNew: true/)],
        rows: [],
      });
    },
  );
});

describe('@nestjs-cls/transactional', () => {
  it.each(['theirsOutside', 'oursOutside'])(
    'keeps only what RequiresNew and NotSupported wrote, when the outer transaction fails: %s',
    async (scenario) => {
      expect(await run('nest', scenario)).toEqual({ warnings: [], rows: orders([4, 5, 6], [8]) });
    },
  );

  it('warns that txHost.tx stays in the outer transaction under requiresNew', async () => {
    expect(await run('nest', 'oursInside')).toEqual({
      warnings: [expect.stringMatching(/^CONNECTS_TO_OUTER_TRANSACTION: .*RequiresNew/)],
      rows: [],
    });
  });
});

describe('Terminus', () => {
  it('pings one database, and so misses a dead shard that our indicator reports', async () => {
    const entries = { shard_two: { ...settings('shard_two'), port: await freePort() } };

    expect(await run('nest', 'health', { entries })).toMatchObject({
      result: {
        ping: { status: 'up' },
        pingOnTwo: { status: 'down' },
        ours: { status: 'down', down: 1 },
      },
    });
  });
});

describe('Drizzle', () => {
  it('follows the shard, the role and the write guard', async () => {
    expect(await run('drizzle', 'routing')).toEqual({
      result: {
        prepared: [[{ id: 1 }], []],
        relational: [{ id: 2 }],
        replica: [{ replica: true }],
        refusal: 'ReadOnlyError',
      },
      warnings: [],
      rows: orders([1], [2]),
    });
  });

  it('has its own transactions and savepoints, and joins transaction()', async () => {
    expect(await run('drizzle', 'transactions')).toEqual({ warnings: [], rows: orders([], [1]) });
  });
});

describe('pg-boss', () => {
  it("runs each job on its sender's shard", async () => {
    expect(await run('pg-boss', 'jobs')).toEqual({ warnings: [], rows: orders([1, 11], [2, 12]) });
  });

  it("sends with a transaction on the queue's database, and is refused in a shard's", async () => {
    expect(await run('pg-boss', 'transactions')).toEqual({
      error: expect.stringMatching(/^CrossDatabaseError/),
      warnings: [],
      rows: [],
    });
    expect(
      await shop.query('primary', "SELECT data FROM pgboss.job WHERE name = 'welcome'"),
    ).toEqual([{ data: { id: 1 } }]);
  });
});

describe('DataLoader', () => {
  it('batches and caches within a request, and never across two', async () => {
    await shop.query('shard_one', "INSERT INTO orders VALUES (1, 'one 1'), (2, 'one 2')");
    await shop.query('shard_two', "INSERT INTO orders VALUES (1, 'two 1')");

    expect(await run('dataloader', 'requests')).toMatchObject({
      result: {
        notes: [
          ['one 1', 'one 2', 'one 1'],
          ['two 1', null, 'two 1'],
        ],
        batches: [
          [1, 2],
          [1, 2],
        ],
      },
    });
  });

  it('forgets what a transaction read before it rolled back', async () => {
    expect(await run('dataloader', 'rollback')).toEqual({
      result: ['never committed', null],
      warnings: [],
      rows: [],
    });
  });
});
