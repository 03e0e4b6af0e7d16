import { expect, it } from '@jest/globals';
import { planDrain, planRebalance, type PlannedMove } from '../../src/tasks/balance/plan';
import { runQueue, type Attempt } from '../../src/tasks/balance/queue';
import { statsOf, type Measured } from '../../src/tasks/balance/report';
import {
  sharesOf,
  sizesOf,
  skewOf,
  type SharedShard,
  type SizedTenant,
} from '../../src/tasks/balance/shares';
import { seeded } from '../support/random';

const shard = (name: string, rest: Partial<SharedShard> = {}): SharedShard => ({
  name,
  weight: 1,
  open: true,
  location: name,
  ...rest,
});
const on = (name: string, ...sizes: number[]): SizedTenant[] =>
  sizes.map((size, at) => ({ key: `${name}${at}`, shard: name, size }));
const alike = (count: number, size = 1) => Array.from({ length: count }, () => size);
const skew = (shards: SharedShard[], tenants: SizedTenant[]) =>
  skewOf(sharesOf(shards, sizesOf(tenants)), sizesOf(tenants));

function after(tenants: SizedTenant[], moves: PlannedMove[]): SizedTenant[] {
  const targets = new Map(moves.map(({ key, to }) => [key, to]));
  return tenants.map((one) => ({ ...one, shard: targets.get(one.key) ?? one.shard }));
}

function fleet(seed: number) {
  const { below, chance, pick } = seeded(seed * 7919);
  const shards = alike(2 + below(6)).map((_, at) =>
    shard(`s${at}`, {
      weight: pick([0.5, 1, 1, 3]),
      open: chance(0.8),
      location: chance(0.2) ? 'same' : `s${at}`,
    }),
  );
  const tenants = shards.flatMap(({ name }) =>
    on(name, ...alike(pick([0, 3, 40])).map(() => below(pick([3, 100, 100, 5000])))),
  );
  return {
    shards,
    tenants: tenants.map((one) => ({ ...one, stays: chance(0.1) })),
    threshold: pick([0, 5, 20, 50]),
  };
}

function areAllowed(shards: SharedShard[], tenants: SizedTenant[], moves: PlannedMove[]): boolean {
  const named = (name: string) => shards.find((one) => one.name === name);
  return (
    new Set(moves.map(({ key }) => key)).size === moves.length &&
    moves.every(({ key, from, to }) => {
      const tenant = tenants.find((one) => one.key === key);
      return (
        tenant?.shard === from &&
        !tenant.stays &&
        named(to)?.open &&
        named(to)?.location !== named(from)?.location
      );
    })
  );
}

it('plans only allowed moves, never raises the skew, and does not depend on the order given', () => {
  for (let seed = 1; seed <= 300; seed++) {
    const { shards, tenants, threshold } = fleet(seed);
    const plan = planRebalance(shards, tenants, threshold);
    const skews = alike(plan.moves.length + 1).map((_, made) =>
      skew(shards, after(tenants, plan.moves.slice(0, made))),
    );

    expect({
      seed,
      allowed: areAllowed(shards, tenants, plan.moves),
      skews,
      last: skews.at(-1),
      needless: skews.slice(0, -1).filter((one) => one < threshold),
      reversed: planRebalance(shards.toReversed(), tenants.toReversed(), threshold),
    }).toEqual({
      seed,
      allowed: true,
      skews: skews.toSorted((a, b) => b - a),
      last: plan.skew,
      needless: [],
      reversed: plan,
    });
  }
});

it('reaches the threshold whenever no tenant is larger than it', () => {
  for (let seed = 1; seed <= 60; seed++) {
    const { below, pick } = seeded(seed * 7919);
    const shards = alike(2 + below(6)).map((_, at) => shard(`s${at}`, { weight: pick([1, 2]) }));
    const tenants = shards.flatMap(({ name }, at) =>
      on(name, ...alike(at === 0 ? 400 : pick([0, 50, 400])).map(() => 1 + below(10))),
    );
    const balanced = after(tenants, planRebalance(shards, tenants, 20).moves);

    expect({ seed, isEven: skew(shards, balanced) <= 20 }).toEqual({ seed, isEven: true });
    expect(planRebalance(shards, balanced, 20).moves).toEqual([]);
  }
});

it('drains every tenant that may move, by allowed moves', () => {
  for (let seed = 1; seed <= 200; seed++) {
    const { shards: others, tenants } = fleet(seed);
    const shards = [...others, shard('spare')];
    const moves = planDrain(shards[0] as SharedShard, shards, tenants);
    const left = after(tenants, moves).filter((one) => one.shard === 's0' && !one.stays);

    expect({ seed, allowed: areAllowed(shards, tenants, moves), left }).toEqual({
      seed,
      allowed: true,
      left: [],
    });
  }
});

it('moves one tenant that is large enough, and not many small ones', () => {
  const { moves } = planRebalance([shard('a'), shard('b')], on('a', 55, 42, ...alike(3)), 20);

  expect(moves).toEqual([{ key: 'a1', from: 'a', to: 'b', size: 42 }]);
});

it('fills a new shard among many, as far as its weight asks', () => {
  const old = alike(9).map((_, at) => shard(`s${at}`));
  const tenants = old.flatMap(({ name }) => on(`${name}`, ...alike(11)));

  expect(planRebalance([...old, shard('new', { weight: 2 })], tenants, 20).moves).toHaveLength(15);
});

it('relieves a closed shard, and does not count an empty one as skew', () => {
  const shards = [shard('a', { open: false }), shard('b'), shard('c', { open: false })];

  expect(planRebalance(shards, on('a', 5, 5), 20)).toMatchObject({ moves: [{ to: 'b' }], skew: 0 });
});

it('spreads tenants that are too small to measure', () => {
  const shards = [shard('a'), shard('b'), shard('c', { weight: 2 })];
  const moves = planDrain(shard('a'), shards, on('a', ...alike(6, 0)));

  expect(moves.map(({ to }) => to).sort()).toEqual(['b', 'b', 'c', 'c', 'c', 'c']);
});

it('calls a shard hot by its weight, and compares none with a tenant of its own', () => {
  const measured = (
    name: string,
    writesPerSecond: number,
    rest: Partial<Measured> = {},
  ): Measured => ({
    ...shard(name),
    owner: null,
    tenants: 1,
    bytes: 0,
    otherBytes: 0,
    isEstimate: false,
    largest: [],
    writesPerSecond,
    ...rest,
  });
  const { shards } = statsOf([
    measured('a', 300),
    measured('b', 300, { weight: 3 }),
    measured('c', 0),
    measured('own', 9000, { owner: 'x' }),
  ]);

  expect(shards.map(({ isHot }) => isHot)).toEqual([true, false, false, false]);
});

async function queued(
  count: number,
  outcomeOf: (move: number, running: number) => Attempt['outcome'],
) {
  const settled: Record<number, string> = {};
  let running = 0;
  const attempt = async (move: number) => {
    const outcome = outcomeOf(move, ++running);
    await Promise.resolve();
    running--;
    return { outcome };
  };
  await runQueue(
    [...alike(count).keys()],
    2,
    attempt,
    (move, { outcome }) => (settled[move] = outcome),
  );
  return Object.values(settled);
}

it('tries again, alone, a move that was refused beside another', async () => {
  expect(await queued(3, (_, running) => (running > 1 ? 'refused' : 'moved'))).toEqual([
    'moved',
    'moved',
    'moved',
  ]);
});

it('starts no move after a failure, and gives up when all are refused', async () => {
  expect(await queued(9, (move) => (move === 0 ? 'failed' : 'moved'))).toEqual(['failed', 'moved']);
  expect((await queued(99, () => 'refused')).length).toBeLessThan(13);
});
