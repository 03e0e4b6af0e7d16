import { expect, it } from '@jest/globals';
import { runMoveChaos } from './move/run';

it('loses and doubles no write of a tenant whose mover is killed at every step', async () => {
  const { offences, errors, kills, writes } = await runMoveChaos({
    seed: 1,
    rows: 5000,
    cutOff: ['aborted', 'live'],
  });

  expect(errors).toEqual([]);
  expect(Object.entries(offences).filter(([, count]) => count !== 0)).toEqual([]);
  expect(kills).toBeGreaterThanOrEqual(5);
  expect(writes).toBeGreaterThan(100);
}, 240_000);
