import type { ConnectionHandler } from '../../connections/connection-handler';
import { checkFlag, checkName } from '../../arguments';
import type { ConnectionClass } from '../../context/connection-class';
import { ConfigurationError, listNames, quoteName } from '../../errors';
import { directoryTask, type DirectoryTask } from '../directory-task';
import { LINK_OPTIONS } from '../moves/link';
import { applyMoves, exclusively, listMoves, type ApplyOptions, type BalancingMove } from './apply';
import { located, shardsOf, type LocatedShard } from './layout';
import { canTake, planDrain, planRebalance } from './plan';
import { sharesOf, sizesOf, skewOf } from './shares';
import { onceFinished, survey, type Survey, type SurveyOptions } from './survey';

/** The options of `rebalanceShards`. */
export interface RebalanceOptions extends SurveyOptions, ApplyOptions {
  /** The percent by which a shard may differ from its share. By default 20. */
  readonly threshold?: number | undefined;
  /** Make the moves. Without it, nothing is changed. */
  readonly apply?: boolean | undefined;
}

/** The plan of `rebalanceShards`, and what came of each move. */
export interface Rebalanced {
  /** False if a move was refused or failed. */
  readonly ok: boolean;
  readonly by: 'size' | 'tenants';
  readonly threshold: number;
  /** The skew in percent: before the moves, and once all of them are made. */
  readonly skew: number;
  readonly plannedSkew: number;
  readonly moves: readonly BalancingMove[];
  /** The tables whose rows stay on the shards that tenants leave. */
  readonly staying: readonly string[];
}

/** The options of `drainShard`. */
export interface DrainOptions extends SurveyOptions, ApplyOptions {
  /** Give the plan, and change nothing. */
  readonly dryRun?: boolean | undefined;
}

/** The moves of `drainShard`, and what they left. */
export interface Drained extends Pick<Rebalanced, 'by' | 'moves' | 'staying'> {
  /** False if a move was refused or failed, or a key is left. */
  readonly ok: boolean;
  readonly shard: string;
  /** How many keys it still holds. */
  readonly remaining: number;
}

const OPTIONS = [
  'by',
  'keep',
  'offline',
  'maxPause',
  'timeout',
  ...LINK_OPTIONS,
  'onMove',
  'column',
  'skip',
];

/**
 * Plans few moves that make the shards even, and with `apply` makes them. Called again, it resumes.
 *
 * @example
 * ```ts
 * const { ok, moves } = await rebalanceShards(handler, ShardRecord, { apply: true });
 * ```
 */
export async function rebalanceShards(
  handler: ConnectionHandler,
  connectionClass: ConnectionClass,
  options: RebalanceOptions = {},
): Promise<Rebalanced> {
  const name = 'shards:rebalance';
  const run = directoryTask(name, handler, connectionClass, options, [
    ...OPTIONS,
    'threshold',
    'apply',
  ]);
  const { threshold = 20, apply, by = 'size' } = options;
  checkShared(name, options);
  checkFlag(name, 'apply', apply);
  // A fraction is more likely meant as a ratio, and would then move a great many tenants.
  if (!(
    typeof threshold === 'number' &&
    (threshold === 0 || (threshold >= 1 && threshold < Infinity))
  ))
    throw new ConfigurationError(
      `${name}: threshold is in percent, such as 20. It must be 0, or 1 or more.`,
    );

  const work = async (): Promise<Rebalanced> => {
    const found = await survey(run, options);
    const sizes = sizesOf(found.tenants);
    const plan = planRebalance(found.shards, onceFinished(found), threshold);
    const planned = listMoves(found, plan.moves);
    const moves = apply ? await applyMoves(run, found, planned, options) : planned;
    const skew = skewOf(sharesOf(found.shards, sizes), sizes);
    const staying = stayingOn(
      found,
      moves.map(({ from }) => from),
    );
    return { ok: moves.every(isWell), by, threshold, skew, plannedSkew: plan.skew, moves, staying };
  };
  if (!apply) return await work();
  await run.install();
  return await exclusively(run, work);
}

/**
 * Closes a shard, and moves its tenants to the open ones. Called again, it resumes.
 *
 * @example
 * ```ts
 * const { ok, remaining } = await drainShard(handler, ShardRecord, 'one');
 * ```
 */
export async function drainShard(
  handler: ConnectionHandler,
  connectionClass: ConnectionClass,
  shard: string,
  options: DrainOptions = {},
): Promise<Drained> {
  const name = 'shards:drain';
  const run = directoryTask(name, handler, connectionClass, options, [...OPTIONS, 'dryRun']);
  const { dryRun, by = 'size' } = options;
  checkShared(name, options);
  checkFlag(name, 'dryRun', dryRun);
  checkName(name, 'the shard', shard ?? null);
  const directory = handler.directory(connectionClass);

  const work = async (): Promise<Drained> => {
    const source = await drainable(run, shard);
    // The shard is closed before its keys are listed, so that the list misses no new tenant.
    const close = (): Promise<void> => directory.updateShard(shard, { open: false });
    const found = await survey(run, options, dryRun ? undefined : close);
    const planned = listMoves(found, planDrain(source, found.shards, onceFinished(found, shard)));
    const moves = dryRun ? planned : await applyMoves(run, found, planned, options);
    const remaining = (await directory.shards()).find((one) => one.name === shard)?.keys ?? 0;
    const ok = moves.every(isWell) && (dryRun === true || remaining === 0);
    const staying = stayingOn(found, [shard, ...moves.map(({ from }) => from)]);
    return { ok, shard, by, moves, remaining, staying };
  };
  if (dryRun) return await work();
  await run.install();
  return await exclusively(run, work);
}

function stayingOn({ tables }: Survey, shards: readonly string[]): string[] {
  const names = [...new Set(shards)].flatMap((shard) => tables.get(shard)?.staying ?? []);
  return [...new Set(names)].sort();
}

function isWell({ outcome }: BalancingMove): boolean {
  return outcome === 'planned' || outcome === 'moved';
}

async function drainable(run: DirectoryTask, name: string): Promise<LocatedShard> {
  const shards = await shardsOf(run);
  const named = shards.find((shard) => shard.name === name);
  if (!named) {
    throw new ConfigurationError(
      `${run.manager.name} has no shard ${quoteName(name)}. Its shards: ${listNames(shards.map((shard) => shard.name))}.`,
    );
  }
  if (named.owner !== null) {
    throw new ConfigurationError(
      `The shard ${quoteName(name)} is for ${quoteName(named.owner)} alone. Choose a shard for that key with tenants:move.`,
    );
  }
  const [source] = (await located([named])) as [LocatedShard];
  for (const shard of shards.filter(({ owner, open }) => owner === null && open))
    if ((await located([shard])).some((target) => canTake(target, source))) return source;
  throw new ConfigurationError(
    `No open shard with tables of its own can take the tenants of ${quoteName(name)}. Add one, or open one with shards:update.`,
  );
}

function checkShared(name: string, { by, keep, offline }: DrainOptions): void {
  checkFlag(name, 'offline', offline);
  if (by !== undefined && by !== 'size' && by !== 'tenants')
    throw new ConfigurationError(`${name}: by must be size or tenants.`);
  if (keep !== undefined && !Array.isArray(keep))
    throw new ConfigurationError(`${name}: keep must be a list of keys.`);
}
