import { hasTenants, rulesOf } from '../../connections/class-tables';
import { DEFAULT_SHARD } from '../../connections/role-manager';
import { folded } from '../../tables/description';
import type { TableMap } from '../../tables/table-map';
import { addressOf, withReadOnlySide } from '../moves/side';
import { readTableMap } from '../table-map';
import { ruleLine, type Placed, type ReadinessCheck, type Subject } from './check';

/** Reports a misspelt name in `tables`, which would otherwise be ignored silently. */
export const rulesCheck: ReadinessCheck<undefined> = {
  name: 'tables',
  read: () => undefined,
  async judge(readings, subject) {
    const maps = readings.map(({ map }) => map);
    const unknown = rulesOf(subject.manager).filter(([name]) => !maps.some((m) => m.named(name)));
    // After a split, a global table may be in none of the shards.
    const elsewhere = unknown.some(([, rule]) => rule === 'global') ? await ofGlobals(subject) : [];
    return unknown
      .filter(([name, rule]) => rule !== 'global' || !elsewhere.some((map) => map.named(name)))
      .map(([name, rule]): Placed => {
        const stem = (text: string): string => folded(text).replace(/s$/, '');
        const meant = maps
          .flatMap(({ tables }) => tables)
          .find((table) =>
            [table.label, ...table.descriptions.map(({ label }) => label)].some(
              (one) => stem(one) === stem(name),
            ),
          );
        return {
          level: 'warning',
          table: name,
          message: `There is no table ${name}.`,
          advice: `These lines in the tables of ${subject.manager.name} decide nothing. Give the name that the database has, or delete the line.`,
          ...(meant && { code: ruleLine(meant, rule) }),
          shards: readings.map(({ shard }) => shard),
        };
      });
  },
};

async function ofGlobals({ task }: Subject): Promise<TableMap[]> {
  const maps: TableMap[] = [];
  for (const manager of task.topology.managers.filter((one) => !hasTenants(one))) {
    const address = await addressOf({ task, manager }, DEFAULT_SHARD);
    await withReadOnlySide(address, (side) => readTableMap(task, manager, side)).then(
      (map) => maps.push(map),
      // Its database is not what is checked, and the name is then only a warning.
      () => {},
    );
  }
  return maps;
}
