import type { Key } from '../../context/key';
import { noShardFor } from '../../sharding/strategies/strategy';
import { storableKey } from '../../directory/names';
import type { DirectoryTask } from '../directory-task';
import type { TableOptions } from '../moves/tenant-tables';
import {
  homesOf,
  located,
  shardsOf,
  unfinishedMoves,
  type LocatedShard,
  type Shard,
  type UnfinishedMove,
} from './layout';
import type { SizedTenant } from './shares';
import { measureSizes } from './sizes';
import { tablesOf, type ShardTables } from './tables';
import { complete, visit } from './visit';

export interface SurveyOptions extends TableOptions {
  /** What is made even: the bytes of the tenants' rows, which is the default, or their number. */
  readonly by?: 'size' | 'tenants' | undefined;
  /** Keys that stay where they are. */
  readonly keep?: readonly Key[] | undefined;
}

/** What a plan is made from. It leaves out shards that are one tenant's own. */
export interface Survey {
  readonly shards: readonly LocatedShard[];
  readonly tables: ReadonlyMap<string, ShardTables>;
  /** The tenants, as the directory has them now. */
  readonly tenants: readonly SizedTenant[];
  /** The moves to finish first. */
  readonly unfinished: readonly (UnfinishedMove & { size: number })[];
}

/** `beforeListing` runs once the options are known to be good, and before the keys are read. */
export async function survey(
  run: DirectoryTask,
  options: SurveyOptions,
  beforeListing?: () => Promise<void>,
): Promise<Survey> {
  const shards = await withoutLost((await shardsOf(run)).filter(({ owner }) => owner === null));
  const tables = complete(await tablesOf(run, shards, options));
  const sizes = complete(
    await visit(run, options.by === 'tenants' ? [] : shards, (side) =>
      measureSizes(side, tables.get(side.shard)?.tables ?? []),
    ),
  );
  const sizeOf = (key: string, shard: string): number =>
    options.by === 'tenants' ? 1 : (sizes.get(shard)?.bytes.get(key) ?? 0);

  const staying = new Set(options.keep?.map(storableKey));
  const { entries } = await run.store.lookUp([...staying]);
  for (const key of staying)
    if (!entries.has(key)) throw noShardFor(key, 'See tenants:list for the keys that can be kept.');

  await beforeListing?.();
  const homes = await homesOf(run);
  const unfinished: (UnfinishedMove & { size: number })[] = [];
  for (const move of await unfinishedMoves(run)) {
    const { key, source, target, step } = move;
    // Aborts, and moves to or from a tenant's own shard, are not resumed by a rebalance.
    if (step === 'abort' || staying.has(key) || !tables.has(source) || !tables.has(target))
      staying.add(key);
    else unfinished.push({ ...move, size: sizeOf(key, homes.get(key) ?? source) });
  }
  const tenants = [...homes]
    .filter(([, shard]) => tables.has(shard))
    .map(([key, shard]) => ({ key, shard, size: sizeOf(key, shard), stays: staying.has(key) }));
  return { shards: await located(shards), tables, tenants, unfinished };
}

/** A drained shard takes part in no move, so it may be unreachable. */
async function withoutLost(shards: readonly Shard[]): Promise<Shard[]> {
  const isLost = async ({ open, keys, address }: Shard): Promise<boolean> => {
    if (open || keys > 0) return false;
    await address.identities.ask([address.config]);
    return !address.identities.of(address.config);
  };
  const lost = await Promise.all(shards.map(isLost));
  return shards.filter((_, at) => !lost[at]);
}

/**
 * The tenants' placement once the unfinished moves are done. Those tenants are pinned, unless their
 * shard is `leaving`.
 */
export function onceFinished({ tenants, unfinished }: Survey, leaving?: string): SizedTenant[] {
  const targets = new Map(unfinished.map(({ key, target }) => [key, target]));
  return tenants.map((tenant) => {
    const shard = targets.get(tenant.key);
    return shard === undefined ? tenant : { ...tenant, shard, stays: shard !== leaving };
  });
}
