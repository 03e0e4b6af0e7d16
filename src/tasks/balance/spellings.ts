import type { DirectoryTask } from '../directory-task';
import type { Side } from '../moves/side';
import { nameOn, type TenantTable } from '../moves/tenant-tables';
import { homesOf, type Shard } from './layout';
import type { ShardTables } from './tables';
import { complete, visit } from './visit';

// Under a domain, its base type decides what is equal.
const LOOSE_CAST = `
  WITH RECURSIVE types AS (
    SELECT atttypid AS oid, attcollation FROM pg_attribute WHERE attrelid = $1::regclass AND attname = $2
    UNION ALL SELECT typbasetype, attcollation FROM types JOIN pg_type USING (oid) WHERE typtype = 'd')
  SELECT format('%s.%I COLLATE %s.%I', typnamespace::regnamespace, typname, collnamespace::regnamespace, collname) AS "cast"
    FROM types JOIN pg_type t USING (oid) JOIN pg_collation c ON c.oid = attcollation
   WHERE typtype <> 'd' AND typcategory = 'S'
     AND (t.oid <> ALL ('{text,varchar}'::regtype[]) OR NOT collisdeterministic)`;

/**
 * For each key found, the other keys that a key column treats as equal, as `citext` does 'acme' and
 * 'Acme'. Keys in the directory count too. Moving one of them would take the rows of all.
 */
export async function otherSpellings(
  run: DirectoryTask,
  shards: readonly Shard[],
  tables: ReadonlyMap<string, ShardTables>,
  found: readonly string[],
): Promise<Map<string, string[]>> {
  const others = new Map<string, string[]>();
  const asked = new Set<string>();
  let all: Promise<string[]> | undefined;
  const compare = async (side: Side): Promise<void> => {
    for (const table of tables.get(side.shard)?.tables ?? []) {
      const cast = await looseCastOf(side, table);
      if (cast === undefined || asked.has(cast)) continue;
      asked.add(cast);
      all ??= homesOf(run).then((homes) => [...new Set([...found, ...homes.keys()])]);
      const groups = await side.ask(
        `SELECT array_agg(key ORDER BY key COLLATE "C") AS keys FROM unnest($1::text[]) AS key
          GROUP BY key::${cast} HAVING count(*) > 1`,
        [await all],
      );
      for (const { keys } of groups as { keys: string[] }[])
        for (const key of keys)
          others.set(
            key,
            keys.filter((other) => other !== key),
          );
    }
  };
  complete(await visit(run, shards, compare));
  return others;
}

/** The type and collation of a key column in which two texts can be one value. */
async function looseCastOf(side: Side, table: TenantTable): Promise<string | undefined> {
  if (table.column === null) return undefined;
  const [row] = await side.ask(LOOSE_CAST, [nameOn(side, table), table.column]);
  return row?.cast as string | undefined;
}
