import { listNames } from '../../../errors';
import { curesFor, isCancelled, PausedCopy } from '../paused-copy';
import { labelOf } from '../tenant-tables';
import { areUnique } from '../uniques';
import type { MoveCheck } from './plan';

const TRIALS = 3;

/** A relation with no foreign key may lead to several rows, which need not be one tenant's. */
export const childrenCheck: MoveCheck = async ({ source, tables }) => {
  const faults: string[] = [];
  for (const table of tables) {
    const { parent, referenced = [] } = table.through ?? {};
    if (parent && !(await areUnique(source, parent, referenced)))
      faults.push(
        `${labelOf(table)} belongs to ${labelOf(parent)} (${referenced.join(', ')}), which is not unique, so a row of it could be two tenants'. Add a unique index on that.`,
      );
  }
  return faults;
};

/**
 * Refuses tables that take longer than a pause to read, which would otherwise fail the move only at
 * its end.
 */
export const pauseCheck: MoveCheck = async (plan) => {
  const { source, pauseLimitMs } = plan;
  const copy = await PausedCopy.prepare(plan);
  for (let trial = 0; trial < TRIALS; trial++) {
    try {
      await copy.tallies(source, performance.now() + pauseLimitMs);
      return [];
    } catch (error) {
      if (!isCancelled(error)) throw error;
    }
  }
  return [
    `Replication cannot select the tenant's rows of ${listNames(copy.tables.map(labelOf))}, and they are too many to copy in a pause of ${pauseLimitMs} ms. ${curesFor(copy.tables)}`,
  ];
};
