import type { Client } from 'pg';
import { withoutJit } from '../../../isolation/cover';
import type { Check, Verdict } from '../check';
import { examineCover } from './cover';
import { findCrossingKeys, findSharedUniques } from './constraints';
import { readIsolated, type IsolatedTables } from './isolated-tables';
import { findLostIndexes } from './lost-indexes';
import { findOwnerReads } from './owner-reads';

type Finder = (tables: IsolatedTables) => Promise<Verdict[]>;

/** Caches the catalogue for the checks that share a connection. */
const readings = new WeakMap<Client, IsolatedTables | undefined>();

export const isolationCheck: Check = {
  name: 'isolation',
  prepare:
    ({ task }) =>
    (client, config) =>
      examineCover({ task, client, config }),
};

export const leaksCheck = onIsolatedTables(
  'leaks',
  [findOwnerReads, findCrossingKeys, findSharedUniques],
  'No view, rule, function or constraint gets past the policies.',
);

export const indexesCheck = onIsolatedTables(
  'indexes',
  [findLostIndexes],
  'Row security keeps no query from an index.',
);

function onIsolatedTables(name: string, finders: readonly Finder[], allClear: string): Check {
  return {
    name,
    prepare:
      ({ task }) =>
      async (client, config) => {
        if (config.replica) return undefined;
        if (!readings.has(client))
          readings.set(client, await readIsolated({ task, client, config }));
        const tables = readings.get(client);
        if (!tables) return undefined;
        const found: Verdict[] = [];
        for (const find of finders) found.push(...(await withoutJit(client, () => find(tables))));
        return found.length > 0 ? found : { level: 'ok', message: allClear };
      },
  };
}
