import { isWhole } from '../../directory/moves/tenant-table';
import { listNames } from '../../errors';
import type { TableMap } from '../../tables/table-map';
import { isSameTable } from '../../postgres/names';
import type { DirectoryTask } from '../directory-task';
import { samplesOnTarget } from './checks/samples';
import { unfilledFaults } from './checks/unfilled';
import type { Move, MoveRecord } from './move';
import type { MoveTenantOptions } from './options';
import type { Records } from './records';
import { hashOf, tally, tallyOf } from './rows';
import { objectionTo, type Side } from './side';
import {
  catalogueOf,
  existsOn,
  isNotOf,
  labelOf,
  onlyOn,
  type Catalogue,
  type KeptTable,
  type TenantTable,
} from './tenant-tables';

export interface Selection {
  readonly map: TableMap;
  readonly tables: TenantTable[];
  readonly kept: KeptTable[];
  readonly views: TenantTable[];
  readonly faults: string[];
}

interface Ends extends Pick<Move, 'key' | 'source' | 'target'> {
  /** The move that left the tenant's old rows on the target. */
  readonly earlier: MoveRecord | undefined;
}

/**
 * The tables that move: the keyed ones, their children and, from a tenant's own shard, all the
 * rest. One of the rest stays if the target has the same rows, as with tables that migrations fill.
 */
export async function selectTables(
  run: DirectoryTask,
  records: Records,
  ends: Ends,
  options: MoveTenantOptions,
): Promise<Selection> {
  const { key, source, target, earlier } = ends;
  const { map, keyed, keyless, children, views } = await catalogueOf(run, source, options);
  const [from, to] = [await records.occupancy(source.shard), await records.occupancy(target.shard)];
  const faults: string[] = [];
  if ((to.owner ?? key) !== key)
    faults.push(`${target.shard} is another tenant's own. Choose another shard.`);
  if (options.whole && from.keys > 1)
    faults.push(
      `${source.shard} has ${from.keys} keys, so it is no tenant's own. Leave out --whole.`,
    );

  const isOwn = await isOwnShard(records, ends, options);
  // If the target takes whole tables, children need not be selected through their parents.
  const tables = [...keyed, ...(isOwn && to.keys === 0 ? [] : children)];
  faults.push(...(await rowsLeftBehind(ends, map, tables, isOwn)));

  const kept: KeptTable[] = [];
  const homeless: string[] = [];
  for (const table of isOwn ? without(keyless, tables) : []) {
    const has = (await existsOn(target, table)) ? await tallyOf(target, table, key) : undefined;
    const wasMoved = earlier?.tables.some((one) => isSameTable(one, table));
    if (to.keys === 0 && (wasMoved || !has?.rows)) {
      tables.push(table);
      continue;
    }
    const { checksum } = await tallyOf(source, table, key);
    const isBuiltIn = map.named(labelOf(table))?.kind === 'everywhere';
    if (isBuiltIn || checksum === (has?.checksum ?? null)) kept.push({ ...table, checksum });
    else homeless.push(labelOf(table));
  }
  if (homeless.length > 0)
    faults.push(
      `These tables have no key column, and other rows than on ${target.shard}: ${listNames(homeless)}. Choose a shard with no other key and none of these rows, or leave them behind with --skip.`,
    );
  else if (tables.length === 0)
    faults.push(
      `No table of ${source.shard} has the key column. Name it in --column, or as the class's shardKey. If all that the shard holds is this tenant's, say so with --whole.`,
    );
  return { map, tables, kept, views, faults };
}

/** The names of the source's tables that a move leaves as they are. */
export function stayingOf(map: TableMap, tables: readonly TenantTable[]): string[] {
  const moving = new Set(tables.map(labelOf));
  return map.tables.flatMap(({ label, isView }) => (isView || moving.has(label) ? [] : label));
}

/**
 * During a move, finds the tables that have appeared on the source since it began, and that it
 * would leave behind.
 */
export async function newlyLeftBehind(
  records: Records,
  move: Move,
  { map, keyed, keyless, children }: Catalogue,
  options: MoveTenantOptions,
): Promise<string[]> {
  const { tables, kept, source } = move;
  const isOwn =
    kept.length > 0 || tables.some(isWhole) || (await isOwnShard(records, move, options));
  const left = without([...keyed, ...(isOwn ? keyless : children)], [...tables, ...kept]);
  if (left.length === 0) return await rowsLeftBehind(move, map, tables, isOwn);
  return [
    `These tables of ${source.shard} can have the tenant's rows, and are not in the move: ${listNames(left.map(labelOf))}. If it was begun with --skip, give that again.`,
  ];
}

async function isOwnShard(
  records: Records,
  { key, source }: Pick<Ends, 'key' | 'source'>,
  { whole }: MoveTenantOptions,
): Promise<boolean> {
  const { keys, owner } = await records.occupancy(source.shard);
  return keys === 1 && (whole === true || owner === key);
}

/** Every row of a tenant's own shard is the tenant's, but for those that the target has too. */
async function rowsLeftBehind(
  { key, source, target }: Pick<Ends, 'key' | 'source' | 'target'>,
  map: TableMap,
  tables: readonly TenantTable[],
  isOwn: boolean,
): Promise<string[]> {
  if (!isOwn) return await unfilledFaults(source, map, key);
  const faults: string[] = [];
  for (const table of tables.filter((one) => !isWhole(one))) {
    const hash = await hashOf(source, table, { times: false });
    const others = (side: Side): string =>
      `${onlyOn(side, table)} WHERE ${isNotOf(side, table, key)}`;
    const { rows } = await tally(source, hash, others(source));
    if (rows === 0) continue;
    const question = {
      values: [hash],
      onSource: others(source),
      matches: [hash],
      onTarget: others(target),
      exist: false,
    };
    const canCompare =
      (await objectionTo(target, `EXPLAIN SELECT ${hash} FROM ${others(target)}`)) === undefined;
    if (canCompare && (await samplesOnTarget({ source, target }, question)).length === 0) continue;
    const why =
      table.column === null
        ? "they have no parent with the tenant's key"
        : `their ${table.column} is NULL or another key`;
    faults.push(
      `${source.shard} is this tenant's own, and ${rows} rows of ${labelOf(table)} would be left there, since ${why}. Give them the key, or delete them.`,
    );
  }
  return faults;
}

function without(tables: readonly TenantTable[], others: readonly TenantTable[]): TenantTable[] {
  return tables.filter((table) => !others.some((other) => isSameTable(table, other)));
}
