import { setImmediate as tick } from 'node:timers/promises';
import { connectedTo } from 'connects-to';
import { seeded, type Random } from '../support/random';
import { PLACE, type Shop } from '../support/shop';
import type { Orm } from './suite';

type Kind = 'users' | 'orders';
type State = Record<Kind, { role?: string; shard?: string; prevent?: boolean; locked?: boolean }>;

const CALLERS = 25;

/**
 * Runs random operations in random nested blocks, many at once. The model passes a plain value down
 * the calls, and knows nothing of frames.
 */
export async function runModel(shop: Shop, orm: Orm, seed: number, operations: number) {
  const classes = { users: shop.ApplicationRecord, orders: shop.ShardRecord };
  const expected: string[] = [];
  const disagreements: string[] = [];
  const outcomes = new Set<string>();
  let done = 0;

  async function check(wanted: string, attempt: () => PromiseLike<unknown>) {
    const got = await Promise.resolve(attempt()).catch((error: Error) => error.name);
    outcomes.add(wanted);
    if (got !== wanted) disagreements.push(`wanted ${wanted}, got ${String(got)}`);
  }

  async function operate(random: Random, state: State) {
    const id = ++done;
    const kind = random.pick(['users', 'orders', 'orders'] as const);
    const writes = random.chance(0.6);
    const { role, shard, prevent } = state[kind];
    const writer = kind === 'users' ? 'primary' : `shard_${shard}`;
    const attempt = async () => {
      if (!writes) return (await orm[kind].sql(`SELECT ${PLACE}`))[0]?.place;
      await orm[kind].add(id);
      return 'written';
    };

    if (kind === 'orders' && !shard) return check('NoShardSelectedError', attempt);
    const onReplica = role === 'reading' && writer !== 'shard_two';
    if (!writes) return check(onReplica ? `${writer} replica` : writer, attempt);
    if (role === 'reading' || prevent) return check('ReadOnlyError', attempt);
    expected.push(`${writer}.${kind}#${id}`);
    return check('written', attempt);
  }

  async function block(random: Random, outer: State, depth: number): Promise<void> {
    const only = random.pick([undefined, undefined, 'users', 'orders'] as const);
    const role = random.pick([undefined, 'writing', 'writing', 'reading']);
    const shard = only === 'users' ? undefined : random.pick([undefined, 'one', 'two']);
    const prevent = role === 'reading' || random.chance(0.8) ? undefined : random.chance(0.5);
    const lock = only !== 'users' && random.chance(0.1);
    const options = {
      role,
      shard,
      preventWrites: prevent,
      lock,
      for: only && classes[only],
      allowStale: true,
    };

    const state = { ...outer };
    let refused = false;
    for (const kind of only ? [only] : (['users', 'orders'] as const)) {
      const before = outer[kind];
      refused ||= Boolean(before.locked) && shard !== undefined && shard !== before.shard;
      state[kind] = {
        role: role ?? before.role,
        shard: shard ?? before.shard,
        prevent: prevent ?? before.prevent,
        locked: lock || before.locked,
      };
    }
    if (refused) return check('ShardSwapProhibitedError', () => connectedTo(options, () => 'ran'));

    await connectedTo(options, async () => {
      const step = async (own: Random) => {
        if (own.chance(0.2)) await tick();
        await (depth < 4 && own.chance(0.35) ? block(own, state, depth + 1) : operate(own, state));
      };
      const steps = Array.from({ length: 1 + random.below(3) }, () =>
        seeded(random.below(2 ** 31)),
      );
      if (random.chance(0.5)) await Promise.all(steps.map(step));
      else for (const own of steps) await step(own);
    });
  }

  const root = seeded(seed);
  await Promise.all(
    Array.from({ length: CALLERS }, async () => {
      while (done < operations) {
        await block(seeded(root.below(2 ** 31)), { users: {}, orders: {} }, 0);
      }
    }),
  );
  return { expected, outcomes, disagreements };
}
