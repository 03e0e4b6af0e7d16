import { randomBytes } from 'node:crypto';
import type { ConnectionHandler } from '../../connections/connection-handler';
import type { ConnectionClass } from '../../context/connection-class';
import type { Key } from '../../context/key';
import { ConnectsToError, quoteName } from '../../errors';
import { noShardFor } from '../../sharding/strategies/strategy';
import { storableKey } from '../../directory/names';
import { directoryTask, type DirectoryTask } from '../directory-task';
import { abortMove } from './abort';
import { checkMove, type CheckResult } from './checks';
import { cleanUp, moveLeftOn } from './cleanup';
import { linkOptionsOf } from './link';
import { withEnds, withRecords, type Ends } from './locks';
import type { Move, MoveRecord } from './move';
import { Mover } from './mover';
import {
  checkMoveOptions,
  DEFAULT_TIMEOUT,
  OPTIONS,
  pauseLimitMsOf,
  type MoveTenantOptions,
} from './options';
import { markUnpublished } from './publication';
import { isUnfinished, type Records } from './records';
import { switched, unfinishedMove } from './refusals';
import { countRows } from './rows';
import { selectTables, stayingOf } from './selection';
import type { Side } from './side';
import { catalogueOf, labelOf } from './tenant-tables';
import { Watch } from './watch';

/** What came of `moveTenant`. */
export interface MovedTenant {
  readonly key: string;
  readonly from: string;
  readonly to: string;
  /** `unchanged` if there was nothing to move or to abort. A dry run is `checked` or `refused`. */
  readonly outcome: 'moved' | 'aborted' | 'unchanged' | 'checked' | 'refused';
  readonly checks: readonly CheckResult[];
  /** A child table has no `column`, and names its parent in `through`. */
  readonly tables: readonly {
    name: string;
    column: string | null;
    through?: string;
    rows: number;
  }[];
  /** The source's tables that stay as they are. Missing where nothing was checked or moved. */
  readonly staying?: readonly string[];
  /** The longest that the tenant's writes were held. */
  readonly pausedMs: number;
}

/**
 * Moves a key's rows to another shard, and then the key. Called again, it resumes.
 *
 * @example
 * ```ts
 * await moveTenant(handler, ShardRecord, 'acme', { to: 'two', onStep: console.log });
 * ```
 */
export async function moveTenant(
  handler: ConnectionHandler,
  connectionClass: ConnectionClass,
  tenantKey: Key,
  options: MoveTenantOptions,
): Promise<MovedTenant> {
  const run = directoryTask('tenants:move', handler, connectionClass, options, OPTIONS);
  checkMoveOptions(options);
  const key = storableKey(tenantKey);
  if (!options.dryRun) await run.install();
  else await run.store.lookUp([]);

  return await withRecords(run, key, async (records) => {
    const [home, moves] = [await records.shard(), await records.moves()];
    if (home === undefined) throw noShardFor(key, 'Place it first, or run tenants:adopt.');
    const unfinished = moves.find(isUnfinished);
    if (unfinished) return await resume(run, records, unfinished, options);
    const { to = home, abort } = options;
    // An abort that could not reach its target must still delete the copied rows there.
    const undone = moves.findLast(({ step, source }) => step === 'aborted' && source === home);
    if (abort && undone) return await resume(run, records, undone, options);
    if (abort && moves.at(-1)?.target === home && to === home) throw switched(key, home);
    if (!abort && to !== home)
      return await begin(run, records, { key, source: home, target: to }, options);
    return { key, from: home, to: home, outcome: 'unchanged', checks: [], tables: [], pausedMs: 0 };
  });
}

async function begin(
  run: DirectoryTask,
  records: Records,
  ends: Ends,
  options: MoveTenantOptions,
): Promise<MovedTenant> {
  const { key } = ends;
  const { offline = false, dryRun, onStep } = options;
  return await withEnds(run, ends, async (source, target) => {
    onStep?.({ step: 'check' });
    const earlier = await moveLeftOn(run, records, target);
    const selection = await selectTables(run, records, { key, source, target, earlier }, options);
    const id = randomBytes(8).toString('hex');
    const { map, kept, views, faults } = selection;
    const tables = offline
      ? selection.tables
      : await markUnpublished({ id, key, source, target, tables: selection.tables });
    const staying = stayingOf(map, tables);
    const plan = {
      run,
      map,
      pauseLimitMs: pauseLimitMsOf(options),
      id,
      key,
      source,
      target,
      tables,
      kept,
      offline,
      link: linkOptionsOf(options),
      isReturn: earlier !== undefined,
    };
    const checks = [
      { check: 'tables', ok: faults.length === 0, faults },
      ...(tables.length > 0 ? await checkMove(plan) : []),
    ];
    const all = checks.flatMap((check) => check.faults);
    const result = { key, from: source.shard, to: target.shard, checks, staying, pausedMs: 0 };
    if (all.length > 0 && dryRun) return { ...result, outcome: 'refused', tables: [] };
    if (all.length > 0)
      throw new ConnectsToError(
        'MOVE_REFUSED',
        [`${quoteName(key)} cannot move to ${target.shard}. Nothing was changed.`, ...all].join(
          '\n- ',
        ),
      );
    if (dryRun) return { ...result, outcome: 'checked', tables: await sizesOf(plan, source) };

    if (earlier)
      await cleanUp(earlier, { doomed: target, home: source }, records, {
        timeoutMs: (options.timeout ?? DEFAULT_TIMEOUT) * 1000,
      });
    const record: MoveRecord = {
      ...ends,
      id,
      kind: run.store.kind,
      offline,
      tables,
      kept,
      step: 'prepare',
    };
    await records.begin(record, views);
    return { ...(await carryOut(run, records, record, [source, target], options)), checks };
  });
}

async function resume(
  run: DirectoryTask,
  records: Records,
  record: MoveRecord,
  options: MoveTenantOptions,
): Promise<MovedTenant> {
  const { to = record.target, offline = false, abort, dryRun } = options;
  if (abort && record.step === 'finish') throw switched(record.key, record.target);
  const isSame = abort || (offline === record.offline && record.step !== 'abort');
  if (dryRun || to !== record.target || !isSame) throw unfinishedMove(record);
  if (abort) {
    await abortMove(run, records, record, options);
    const { key, source: from } = record;
    return { key, from, to, outcome: 'aborted', checks: [], tables: [], pausedMs: 0 };
  }
  return await withEnds(run, record, (...sides) => carryOut(run, records, record, sides, options));
}

async function carryOut(
  run: DirectoryTask,
  records: Records,
  record: MoveRecord,
  [source, target]: [Side, Side],
  options: MoveTenantOptions,
): Promise<MovedTenant> {
  const { timeout = DEFAULT_TIMEOUT, onStep } = options;
  const { key } = record;
  const move: Move = {
    ...record,
    source,
    target,
    timeoutMs: timeout * 1000,
    report: (progress) => onStep?.(progress),
  };
  const changed = (): void => run.link.changed({ key });
  const mover = new Mover(move, records, new Watch(run, records, move, options), {
    pauseLimitMs: pauseLimitMsOf(options),
    link: linkOptionsOf(options),
    changed,
  });
  await mover.run(record.step);
  const result = {
    key,
    from: source.shard,
    to: target.shard,
    checks: [],
    pausedMs: Math.round(mover.pausedMs),
  };
  const { map } = await catalogueOf(run, source, options);
  const staying = stayingOf(map, move.tables);
  return { ...result, outcome: 'moved', staying, tables: await sizesOf(move, source) };
}

async function sizesOf(
  { tables, key }: Pick<Move, 'tables' | 'key'>,
  side: Side,
): Promise<MovedTenant['tables']> {
  const sizes = [];
  for (const table of tables)
    sizes.push({
      name: labelOf(table),
      column: table.column,
      ...(table.through && { through: labelOf(table.through.parent) }),
      rows: await countRows(side, table, key),
    });
  return sizes;
}
