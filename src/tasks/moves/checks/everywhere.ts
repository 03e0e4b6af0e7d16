import { isSameTable } from '../../../postgres/names';
import { hashOf, tally } from '../rows';
import { existsOn, onlyOn, tenantTableOf } from '../tenant-tables';
import type { MoveCheck } from './plan';

/**
 * Tables that are on every shard must match on the target, since the tenant may read any of their
 * rows.
 */
export const everywhereCheck: MoveCheck = async ({ source, target, map, tables }) => {
  const faults: string[] = [];
  for (const mapped of map.tables.filter(({ kind, isView }) => kind === 'everywhere' && !isView)) {
    const table = tenantTableOf(source, mapped);
    if (tables.some((one) => isSameTable(one, table))) continue;
    const checksums = await Promise.all(
      [source, target].map(async (side) => {
        if (!(await existsOn(side, table))) return undefined;
        const hash = await hashOf(side, table, { times: false });
        return (await tally(side, hash, onlyOn(side, table))).checksum;
      }),
    );
    if (checksums[0] !== checksums[1])
      faults.push(
        `${mapped.label} is declared 'everywhere', and has other rows on ${target.shard} than on ${source.shard}. Give every shard the same rows, by a migration.`,
      );
  }
  return faults;
};
