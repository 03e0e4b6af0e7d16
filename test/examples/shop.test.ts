import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { expect, it } from '@jest/globals';

const SLOW = 180_000;

async function npmStart(env: NodeJS.ProcessEnv = {}) {
  const { stdout } = await promisify(execFile)('npm', ['start', '--silent'], {
    cwd: join(__dirname, '../..'),
    env: { ...process.env, ...env },
  });
  const steps = stdout.split('\n').filter((line) => /^ {2}\S/.test(line));
  return { stdout, steps: steps.map((line) => line.trim().replace(/ +/g, ' ')) };
}

const typeormTour = (reader: string) => [
  'add a product → shop (primary)',
  'find it → shop (primary)',
  `reading: find it → shop (${reader})`,
  'reading: add a product ✗ ReadOnlyError',
  "europe: place Ada's order → shop_europe (primary)",
  "america: place Grace's order → shop_america (primary)",
  "europe: list orders, finding Ada's → shop_europe (primary)",
  'europe: find the product, which is global → shop (primary)',
  'no shard: list orders ✗ NoShardSelectedError',
  'locked to europe: switch to america ✗ ShardSwapProhibitedError',
  'america: save an order from europe ✗ WrongShardError',
  'america: join orders to products ✗ CrossDatabaseError',
];

const prismaTour = (reader: string) => [
  'add a product → shop (primary)',
  'find it → shop (primary)',
  `reading: find it → shop (${reader})`,
  'reading: add a product ✗ ReadOnlyError',
  "europe: place Alan's order → shop_europe (primary)",
  "america: place Edith's order → shop_america (primary)",
  "europe, same tick: order 1 is Ada's → shop_europe (primary)",
  "america, same tick: order 1 is Grace's → shop_america (primary)",
  'no shard: list orders ✗ NoShardSelectedError',
];

const tour = (reader: string) => [
  ...typeormTour(reader),
  ...prismaTour(reader),
  'europe: an order by each ORM, then commit → 2 orders in shop_europe',
  'europe: an order by each ORM, then throw → 0 orders in shop_europe',
];

it(
  'runs the shop with both ORMs on a primary, a replica and two shards',
  async () => {
    const { stdout, steps } = await npmStart();

    expect(stdout).toContain('Running on PostgreSQL');
    expect(steps).toEqual(tour('replica'));
  },
  SLOW,
);

it(
  'runs it on PGlite where PostgreSQL is missing, and says what it left out',
  async () => {
    const { stdout, steps } = await npmStart({ POSTGRES_BIN: __dirname });

    expect(stdout).toContain('Left out: the streaming replica');
    expect(steps).toEqual(tour('primary'));
  },
  SLOW,
);
