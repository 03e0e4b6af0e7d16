import { beforeAll, expect, it } from '@jest/globals';
import { findingLines } from '../../src/cli/output/findings';
import { allNames } from '../../src/cli/output/names';
import { statusLines } from '../../src/cli/output/status';
import type { MigrationState } from '../../src/tasks';

const noConfig = (): undefined => undefined;
const shards = Array.from({ length: 500 }, (_, i) => `shard_${i + 1}`);

beforeAll(() => void (process.env.NO_COLOR = '1'));

function status(name: string, ...states: MigrationState['state'][]) {
  const migrations = states.map((state, i) => ({ version: `${i + 1}`, name: `M${i + 1}`, state }));
  const version = migrations.findLast(({ state }) => state === 'applied')?.version ?? null;
  return { name, ok: true, version, migrations };
}

it('fits 500 shards on a screen, with the odd ones on lines of their own', () => {
  const databases = shards.map((name, i) => {
    if (i >= 400) return { name, ok: false, error: `${name} is down` };
    return status(name, 'applied', i === 6 ? 'pending' : i === 0 ? 'failed' : 'applied');
  });

  expect(statusLines({ ok: false, databases }, noConfig, false)).toEqual([
    'default migrations (400 databases)',
    '  ✓ shard_2..shard_6, shard_8..shard_400 (398): at 2, up to date',
    '  ✗ shard_1: at 1, 1 failed (differs)',
    '      failed   M2',
    '  ! shard_7: at 1, 1 pending (differs)',
    '      pending  M2',
    '✗ shard_401..shard_500: shard_401 is down',
    '100 of 500 databases failed.',
  ]);
});

it('shortens names that have no numbers', () => {
  const databases = shards.map((name) => status(`${name}x`, 'applied'));

  expect(statusLines({ ok: true, databases }, noConfig, false)[1]).toBe(
    '  ✓ shard_1x, shard_2x, shard_3x, shard_4x and 496 more: at 1, up to date',
  );
});

it('writes a range only where no number is left out', () => {
  const names = ['a08', 'a09', 'a10', 'a11', 'a13', 'b14'].map((name) => ({ name }));

  expect(allNames(names)).toBe('a08..a11, a13, b14');
});

it("groups doctor's findings", () => {
  const databases = shards.map((name, i) => ({
    name,
    ok: i > 0,
    checks: [
      { check: 'reachable', level: 'ok' as const, message: `${i} ms` },
      { check: 'drift', level: i > 0 ? ('warning' as const) : ('error' as const), message: 'odd' },
    ],
  }));

  expect(findingLines({ ok: false, databases }, noConfig)).toEqual([
    '✓ reachable: shard_1..shard_500',
    '! drift: shard_2..shard_500: odd',
    '✗ drift: shard_1: odd',
    '500 databases: 1 error, 499 warnings.',
  ]);
});

it('names a database once if it has the name of its check', () => {
  const checks = [{ check: 'replica', level: 'ok' as const, message: 'A standby of primary.' }];
  const databases = [{ name: 'replica', ok: true, checks }];

  expect(findingLines({ ok: true, databases }, noConfig)[0]).toBe(
    '✓ replica: A standby of primary.',
  );
});
