import { expect, it } from '@jest/globals';
import { auditWrites } from './audit';
import { FAULT_NAMES } from './faults';
import type { Write } from './history';
import { LATE_READ_MS, runChaos } from './run';
import { Tally } from './tally';

it('fails no read, repeats no write and leaks no connection through every fault', async () => {
  const tally = await runChaos({
    seed: 1,
    length: FAULT_NAMES.length,
    faults: FAULT_NAMES,
    lateReadMs: LATE_READ_MS,
  });

  expect(tally.causes).toEqual([]);
  expect(tally.count('reads of own writes')).toBeGreaterThan(0);
  expect(tally.count('reads sent again')).toBeGreaterThan(0);
  expect(tally.count('writes refused')).toBeGreaterThan(0);
}, 240_000);

it.each<[string, Write['outcome'], number[]]>([
  ['writes applied twice', 'unknown', [1, 2, 2]],
  ['transactions half applied', 'unknown', [1]],
  ['acknowledged writes missing', 'acknowledged', []],
  ['refused writes that were applied', 'refused', [1, 2]],
])('finds %s', (offence, outcome, stored) => {
  const tally = new Tally();

  auditWrites([{ ids: [1, 2], outcome, origin: 'a test' }], stored, tally);

  expect(tally.causes).toEqual([expect.stringContaining(offence)]);
});
