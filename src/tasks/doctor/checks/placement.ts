import { escapeIdentifier, type Client } from 'pg';
import type { Move } from '../../../connections/moves';
import { declarationOf } from '../../../context/connection-class';
import { canonicalKey, type Key, type ShardBy } from '../../../context/key';
import { findShardOfKey } from '../../../context/key-lookup';
import { isUnknownShard, listNames, quoteName } from '../../../errors';
import { quotedTable } from '../../../postgres/names';
import { readCollation, type ColumnName } from '../../../sharding/keys/collation';
import { pageCount } from '../../../tables/catalogue';
import type { KeyDescription, TablePath } from '../../../tables/description';
import type { TableMap } from '../../../tables/table-map';
import { askOn } from '../../admin/client';
import { mayHideRows } from '../../admin/hidden-rows';
import { reachesOf } from '../../app/reach';
import { readTableMap } from '../../table-map';
import type { Check, Verdict } from './check';

type KeyColumn = TablePath & KeyDescription & { readonly schema: string };

interface Storage {
  readonly pages: number;
  /** Whether the key is a date or a timestamp with no time zone. */
  readonly lacksZone: boolean;
  /** Whether a policy chooses the rows that this user sees. */
  readonly isFiltered: boolean;
}

const PAGES_SAMPLED = 500;
const KEYS_SAMPLED = 1000;
/** A move may be cleaned up between the sample and the directory lookup. */
const RECENT_SECONDS = 60;

const STORAGE = `
  SELECT atttypid = ANY ('{date,timestamp}'::regtype[]) AS "lacksZone", ${mayHideRows('attrelid')} AS "isFiltered",
         ${pageCount('attrelid')} AS pages
    FROM pg_attribute WHERE attrelid = $1::regclass AND attname = $2`;

/** Samples each shard's writer for keys that its class's `shardBy` sends to another database. */
export const placementCheck: Check = {
  name: 'placement',
  prepare({ task }) {
    return async (client, config) => {
      const verdicts: Verdict[] = [];
      for (const { manager, shard: own = config.name } of reachesOf(task, config)) {
        const options = manager.connectionClass && declarationOf(manager.connectionClass)?.options;
        if (!options?.shardBy) continue;
        const map = await readTableMap(task, manager, { shard: own, client, config });
        const found = keyColumnsIn(map);
        const missing = missingKeysIn(map);
        // Warn if no table has the key, since no output would look like a pass.
        if (options.shardKey && found.length + missing.length === 0) missing.push(options.shardKey);
        if (missing.length > 0) {
          const message = `Found no column ${listNames(missing)}, so its keys are not checked.`;
          verdicts.push({ level: 'warning', message });
        }
        const isHere = (shard: string): boolean =>
          (manager.shards.get(shard)?.get('writing')?.first.config.name ?? shard) === config.name;
        const shardBy = (key: Key): Promise<string> => findShardOfKey(manager, key);
        let moves: Promise<Move[]> | undefined;
        const isMoved = async (key: string): Promise<boolean> =>
          ((await (moves ??= manager.directory?.moves(RECENT_SECONDS))) ?? []).some(
            (move) => move.key === key && [move.source, move.target].some(isHere),
          );
        for (const column of found) {
          verdicts.push(await examine(client, column, shardBy, isHere, isMoved));
          verdicts.push(
            ...(await checkCollation(client, {
              ...column,
              table: column.name,
              name: column.column,
            })),
          );
        }
      }
      return combine(verdicts);
    };
  },
};

function keyColumnsIn({ tables }: TableMap): KeyColumn[] {
  return tables.flatMap((table) =>
    table.kind === 'keyed' && !table.isView
      ? { ...table.key, schema: table.schema, name: table.name }
      : [],
  );
}

/** The keys that entities or models have, and their tables lack. */
function missingKeysIn({ tables }: TableMap): string[] {
  return tables.flatMap(({ kind, name, descriptions }) => {
    const column = descriptions.find(({ key }) => key)?.key?.column;
    return kind === 'undecided' && column ? `${name}.${column}` : [];
  });
}

/** A warning for a key column in which 'Acme' and 'acme' are one value. */
async function checkCollation(client: Client, column: ColumnName): Promise<Verdict[]> {
  const collation = await readCollation(askOn(client), column);
  if (!collation?.ignoresCase) return [];
  const message = `${column.table}.${column.name} has the collation ${quoteName(String(collation.name))}, which ignores case. Give every key in lower case.`;
  return [{ level: 'warning', message }];
}

async function examine(
  client: Client,
  { schema, name: table, column, hydrate }: KeyColumn,
  shardBy: ShardBy,
  isHere: (shard: string) => boolean,
  isMoved: (key: string) => Promise<boolean>,
): Promise<Verdict> {
  const name = quotedTable({ schema, name: table });
  const storage = await client.query<Storage>(STORAGE, [name, column]);
  const [{ pages, lacksZone, isFiltered }] = storage.rows as [Storage];
  if (isFiltered) {
    const message = `Row security may hide rows of ${table} from this user, so its keys are not checked. Run doctor as a user that no policy binds.`;
    return { level: 'warning', message };
  }
  // Prisma takes such a value for UTC, where pg and TypeORM take it for the process's own time.
  const value = lacksZone && !hydrate ? "key::timestamp AT TIME ZONE 'UTC'" : 'key';
  const { rows } = await client.query<{ key: unknown }>(
    `SELECT ${value} AS key FROM (SELECT DISTINCT ${escapeIdentifier(column)} AS key
       FROM ${name} TABLESAMPLE SYSTEM ($1)) AS keys
      WHERE key IS NOT NULL ORDER BY random() LIMIT ${KEYS_SAMPLED}`,
    [Math.min(100, (100 * PAGES_SAMPLED) / Math.max(pages, 1))],
  );
  const strays: string[] = [];
  for (const row of rows) {
    const key = (hydrate ? hydrate(row.key) : row.key) as Key;
    const shard = await shardOf(shardBy, key);
    if (shard !== undefined && (isHere(shard) || (await isMoved(canonicalKey(key))))) continue;
    const home = shard === undefined ? 'no shard' : quoteName(shard);
    strays.push(`${quoteName(canonicalKey(key))} belongs on ${home}`);
  }
  if (strays.length === 0) return { level: 'ok', message: `${table} (${rows.length} keys)` };
  return {
    level: 'error',
    message: `${table}.${column}: ${strays.length} of ${rows.length} sampled keys are misplaced: ${strays.sort().slice(0, 3).join(', ')}. Move their rows, or restore the shardBy that put them here.`,
  };
}

async function shardOf(shardBy: ShardBy, key: Key): Promise<string | undefined> {
  try {
    return await shardBy(key);
  } catch (error) {
    if (isUnknownShard(error)) return undefined;
    throw error;
  }
}

function combine(verdicts: readonly Verdict[]): Verdict | undefined {
  if (verdicts.length === 0) return undefined;
  const faults = verdicts.filter(({ level }) => level !== 'ok');
  if (faults.length === 0) {
    const tables = listNames(verdicts.map(({ message }) => message));
    return { level: 'ok', message: `Every sampled key belongs here: ${tables}.` };
  }
  const level = faults.some((fault) => fault.level === 'error') ? 'error' : 'warning';
  return { level, message: faults.map(({ message }) => message).join(' ') };
}
