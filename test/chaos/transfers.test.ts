import { expect, it } from '@jest/globals';
import { EVERY_KILL, runTransfers } from './transfers';

it('keeps the total while the coordinator and the servers are killed around the decision', async () => {
  const wanted = [
    'coordinator after PREPARE TRANSACTION',
    'coordinator after COMMIT\0',
    'a after COMMIT\0',
    'b before COMMIT PREPARED',
  ];
  const { counts, causes } = await runTransfers(
    EVERY_KILL.filter(({ victim, moment, sql }) => wanted.includes(`${victim} ${moment} ${sql}`)),
  );

  expect(causes).toEqual([]);
  expect(counts.kills).toBe(wanted.length);
  expect(counts['parts that recovery committed']).toBeGreaterThan(0);
  expect(counts['parts that recovery rolled back']).toBeGreaterThan(0);
}, 120_000);
