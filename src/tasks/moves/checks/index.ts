import { idsCheck } from './ids';
import type { MoveCheck, Plan } from './plan';
import { referencesCheck } from './references';
import { keyCheck, schemasCheck } from './schemas';
import {
  privilegesCheck,
  replicaIdentityCheck,
  replicationCheck,
  slotsCheck,
  walLevelCheck,
} from './servers';

export interface CheckResult {
  readonly check: string;
  readonly ok: boolean;
  /** Each names its cure. */
  readonly faults: readonly string[];
}

/** `needs` are the checks without which it could not even ask its questions. */
const CHECKS: readonly { name: string; run: MoveCheck; isLive?: true; needs?: string[] }[] = [
  { name: 'wal_level', run: walLevelCheck, isLive: true },
  { name: 'slots', run: slotsCheck, isLive: true },
  { name: 'privileges', run: privilegesCheck },
  { name: 'key', run: keyCheck },
  { name: 'schemas', run: schemasCheck },
  { name: 'replica identity', run: replicaIdentityCheck, isLive: true, needs: ['schemas'] },
  {
    name: 'replication',
    run: replicationCheck,
    isLive: true,
    needs: ['wal_level', 'privileges', 'key'],
  },
  { name: 'ids', run: idsCheck, needs: ['privileges', 'key', 'schemas'] },
  { name: 'references', run: referencesCheck, needs: ['privileges', 'key', 'schemas'] },
];

export async function checkMove(plan: Plan): Promise<CheckResult[]> {
  const results: CheckResult[] = [];
  for (const { name, run, isLive, needs = [] } of CHECKS) {
    if ((isLive && plan.offline) || results.some(({ check, ok }) => !ok && needs.includes(check)))
      continue;
    const faults = await run(plan);
    results.push({ check: name, ok: faults.length === 0, faults });
  }
  return results;
}
