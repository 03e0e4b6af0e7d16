import { childrenCheck, pauseCheck } from './children';
import { everywhereCheck } from './everywhere';
import { idsCheck } from './ids';
import { keyCheck } from './key';
import { partitionsCheck } from './partitions';
import type { MoveCheck, Plan } from './plan';
import { referencesCheck } from './references';
import { schemasCheck } from './schemas';
import { privilegesCheck, replicaIdentityCheck, replicationCheck, walLevelCheck } from './servers';
import { slotsCheck } from './slots';

export interface CheckResult {
  readonly check: string;
  readonly ok: boolean;
  /** Each names its cure. */
  readonly faults: readonly string[];
}

interface Check {
  readonly name: string;
  readonly run: MoveCheck;
  readonly isLive?: true;
  /**
   * Whether the check is repeated during the move, since its result can change unnoticed while rows
   * are copied.
   */
  readonly isRepeated?: true;
  /** The checks that must pass before its queries can run. */
  readonly needs?: readonly string[];
}

const READABLE = ['privileges', 'key', 'schemas', 'children'];

const CHECKS: readonly Check[] = [
  { name: 'wal_level', run: walLevelCheck, isLive: true },
  { name: 'slots', run: slotsCheck, isLive: true },
  { name: 'privileges', run: privilegesCheck },
  { name: 'key', run: keyCheck, isRepeated: true },
  { name: 'schemas', run: schemasCheck, isRepeated: true },
  { name: 'children', run: childrenCheck, isRepeated: true },
  { name: 'partitions', run: partitionsCheck, isRepeated: true, needs: READABLE },
  { name: 'replica identity', run: replicaIdentityCheck, isLive: true, needs: ['schemas'] },
  {
    name: 'replication',
    run: replicationCheck,
    isLive: true,
    needs: ['wal_level', 'privileges', 'key'],
  },
  { name: 'pause', run: pauseCheck, isLive: true, needs: READABLE },
  { name: 'ids', run: idsCheck, needs: READABLE },
  { name: 'references', run: referencesCheck, isRepeated: true, needs: READABLE },
  { name: 'everywhere', run: everywhereCheck, isRepeated: true, needs: READABLE },
];

export function checkMove(plan: Plan): Promise<CheckResult[]> {
  return runChecks(plan, CHECKS);
}

/** Repeats the checks that are marked `isRepeated`, during a move, and returns their faults. */
export async function checkAgain(plan: Plan): Promise<string[]> {
  const repeated = CHECKS.filter(({ isRepeated }) => isRepeated);
  return (await runChecks(plan, repeated)).flatMap(({ faults }) => faults);
}

async function runChecks(plan: Plan, checks: readonly Check[]): Promise<CheckResult[]> {
  const results: CheckResult[] = [];
  for (const { name, run, isLive, needs = [] } of checks) {
    if ((isLive && plan.offline) || results.some(({ check, ok }) => !ok && needs.includes(check)))
      continue;
    const faults = await run(plan);
    results.push({ check: name, ok: faults.length === 0, faults });
  }
  return results;
}
