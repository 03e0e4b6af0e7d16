import type { ConnectionHandler } from '../../connections/connection-handler';
import { checkFlag } from '../../arguments';
import type { ConnectionClass } from '../../context/connection-class';
import { append } from '../../group-by';
import type { Ask } from '../../postgres/request';
import { lockKind } from '../../directory/store/database-store';
import { directoryTask } from '../directory-task';
import type { TableOptions } from '../moves/tenant-tables';
import type { TaskOptions } from '../task';
import { verdictOn } from './adoption';
import { keysOn } from './found-keys';
import { located, shardsOf, type LocatedShard } from './layout';
import { otherSpellings } from './spellings';
import { tablesOf } from './tables';
import { complete, visit } from './visit';

/** The options of `adoptTenants`. */
export interface AdoptOptions
  extends TableOptions, Pick<TaskOptions, 'entities' | 'dataSource' | 'concurrency'> {
  /** Report what would be done, and place no key. */
  readonly dryRun?: boolean | undefined;
}

/** What `adoptTenants` found, and placed. */
export interface Adopted {
  /** False if there are conflicts. The other keys are adopted all the same. */
  readonly ok: boolean;
  /** How many keys each shard gained. */
  readonly shards: readonly { name: string; adopted: number }[];
  /** How many of the keys found were in the directory already. */
  readonly known: number;
  readonly conflicts: readonly { key: string; shards: string[]; reason: string }[];
}

/** Keys per transaction. New tenants cannot be placed while a batch runs. */
const BATCH = 1000;

// Includes moves that were cleaned up during the scan, since the scan may have seen their rows.
const ENTRIES = `
  SELECT key, shard, ARRAY(
           SELECT unnest(ARRAY[source, target]) FROM connects_to.moves m
            WHERE (m.kind, m.key) = (k.kind, k.key) AND coalesce(ended_at, 'infinity') > $3::timestamptz) AS ends
    FROM connects_to.keys k WHERE kind = $1 AND key = ANY ($2)`;

/**
 * Gives each key that has rows an entry in the directory, on the shard where they are. It changes no entry.
 *
 * @example
 * ```ts
 * const { conflicts } = await adoptTenants(handler, ShardRecord, { dryRun: true });
 * ```
 */
export async function adoptTenants(
  handler: ConnectionHandler,
  connectionClass: ConnectionClass,
  options: AdoptOptions = {},
): Promise<Adopted> {
  const run = directoryTask('tenants:adopt', handler, connectionClass, options, [
    'dryRun',
    'column',
    'skip',
  ]);
  checkFlag('tenants:adopt', 'dryRun', options.dryRun);
  await run.install();
  const { database, kind } = run.store;
  const [began] = await database.read((ask) => ask("SELECT to_json(now()) #>> '{}' AS at"));
  const listed = await shardsOf(run);
  const tables = complete(await tablesOf(run, listed, options));
  const shards = await located(listed);
  const keys = complete(
    await visit(run, shards, (side) => keysOn(side, tables.get(side.shard)?.tables ?? [])),
  );
  const places = new Map<string, LocatedShard[]>();
  for (const shard of shards)
    for (const key of keys.get(shard.name) ?? []) append(places, key, shard);

  const spellings = await otherSpellings(run, shards, tables, [...places.keys()]);
  const locations = new Map(shards.map(({ name, location }) => [name, location]));
  const adopted = new Map<string, number>();
  const conflicts: Adopted['conflicts'][number][] = [];
  let known = 0;
  const adopt = async (ask: Ask, batch: readonly string[]): Promise<void> => {
    await lockKind(ask, kind);
    const rows = await ask(ENTRIES, [kind, batch, began?.at]);
    const entries = new Map(rows.map((row) => [row.key, row as { shard: string; ends: string[] }]));
    const added = new Map<string, string>();
    for (const key of batch) {
      const [entry, found = []] = [entries.get(key), places.get(key)];
      const expected = entry ? [entry.shard, ...entry.ends].map((name) => locations.get(name)) : [];
      const verdict = verdictOn({
        key,
        found,
        home: entry?.shard,
        expected,
        spellings: spellings.get(key),
      });
      if (verdict.is === 'known') known++;
      else if (verdict.is === 'new') added.set(key, verdict.shard);
      else conflicts.push({ key, shards: found.map(({ name }) => name), reason: verdict.reason });
    }
    for (const shard of added.values()) adopted.set(shard, (adopted.get(shard) ?? 0) + 1);
    if (options.dryRun) return;
    // Not through place(), which refuses a closed shard: the rows are there already.
    await ask(
      'INSERT INTO connects_to.keys (kind, key, shard) SELECT $1, * FROM unnest($2::text[], $3::text[])',
      [kind, [...added.keys()], [...added.values()]],
    );
  };
  const all = [...places.keys()].sort();
  for (let at = 0; at < all.length; at += BATCH)
    await database.transaction((ask) => adopt(ask, all.slice(at, at + BATCH)));
  return {
    ok: conflicts.length === 0,
    shards: shards.map(({ name }) => ({ name, adopted: adopted.get(name) ?? 0 })),
    known,
    conflicts,
  };
}
