import { randomBytes } from 'node:crypto';
import { setTimeout as delay } from 'node:timers/promises';
import type { ConnectionHandler } from '../../connections/connection-handler';
import { checkFlag, checkName } from '../../context/arguments';
import type { ConnectionClass } from '../../context/connection-class';
import { runInFrame } from '../../context/frame';
import type { Key } from '../../context/key';
import { ConfigurationError, ConnectsToError, quoteName } from '../../errors';
import { noShardFor } from '../../sharding/strategy';
import { storableKey } from '../../tenants/names';
import { tenantLock } from '../../tenants/tables';
import { tryLock } from '../advisory-lock';
import { withClient } from '../client';
import { directoryTask, type DirectoryTask } from '../directory-task';
import type { TaskOptions } from '../task';
import { checkMove, type CheckResult } from './checks';
import { cleanUp } from './cleanup';
import type { Move, MoveProgress, MoveRecord } from './move';
import { Mover } from './mover';
import { Records } from './records';
import { countRows } from './rows';
import { selectTables } from './selection';
import { addressOf, withLockedSide, type Side } from './side';
import { labelOf, type TableOptions } from './tenant-tables';

export interface MoveTenantOptions extends TableOptions, Pick<TaskOptions, 'entities'> {
  /** The shard to move to. Only `abort` needs none. */
  readonly to?: string | undefined;
  /** Stop the tenant's writes while its rows are copied. It needs no logical replication. */
  readonly offline?: boolean | undefined;
  /** Run the checks, and change nothing. */
  readonly dryRun?: boolean | undefined;
  /** Undo a move that has not switched. */
  readonly abort?: boolean | undefined;
  /** Seconds that a pause may wait for writers and replication, before it is tried again. By default 0.2. */
  readonly maxPause?: number | undefined;
  /** Seconds for which it waits on anything that makes no progress. By default 300. */
  readonly timeout?: number | undefined;
  /** The source's `host` or `host:port`, if the target's server knows it by another. */
  readonly sourceHost?: string | undefined;
  readonly onStep?: ((progress: MoveProgress) => void) | undefined;
}

export interface MovedTenant {
  readonly key: string;
  readonly from: string;
  readonly to: string;
  /** `unchanged` if there was nothing to move or to abort. A dry run is `checked` or `refused`. */
  readonly outcome: 'moved' | 'aborted' | 'unchanged' | 'checked' | 'refused';
  readonly checks: readonly CheckResult[];
  readonly tables: readonly { name: string; column: string | null; rows: number }[];
  /** The longest that the tenant's writes were held. */
  readonly pausedMs: number;
}

const OPTIONS = [
  'to',
  'offline',
  'dryRun',
  'abort',
  'maxPause',
  'timeout',
  'sourceHost',
  'onStep',
  'column',
  'skip',
];
const DEFAULT_TIMEOUT = 300;
/** A server takes a moment to end the session of a mover that was killed. */
const LOCK_WAIT_MS = 1000;

/** Moves a key's rows to another shard, and then the key. Called again, it resumes. */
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
    const unfinished = moves.find(({ step }) => step !== 'moved' && step !== 'cleanup');
    if (unfinished) return await resume(run, records, unfinished, options);
    const { to = home, abort } = options;
    if (abort && moves.at(-1)?.target === home && to === home) throw switched(key, home);
    if (!abort && to !== home)
      return await begin(run, records, { key, source: home, target: to }, options);
    return { key, from: home, to: home, outcome: 'unchanged', checks: [], tables: [], pausedMs: 0 };
  });
}

/** Deletes the rows that finished moves left behind, and their fences: those of one key, or of all. */
export async function cleanUpMoves(
  handler: ConnectionHandler,
  connectionClass: ConnectionClass,
  tenantKey?: Key,
): Promise<{ key: string; shard: string; rows: number }[]> {
  const run = directoryTask('tenants:cleanup', handler, connectionClass, {}, []);
  const only = tenantKey === undefined ? undefined : storableKey(tenantKey);
  await run.install();
  const finished = await run.store.database.read((ask) =>
    ask(
      "SELECT DISTINCT key FROM connects_to.moves WHERE kind = $1 AND step IN ('moved', 'cleanup') ORDER BY 1",
      [run.store.kind],
    ),
  );
  const cleaned: { key: string; shard: string; rows: number }[] = [];
  for (const key of only === undefined ? finished.map((row) => row.key as string) : [only]) {
    await withRecords(run, key, async (records) => {
      const home = await records.shard();
      if (home === undefined) throw noShardFor(key, 'See tenants:list.');
      for (const move of await records.moves()) {
        if (move.step !== 'moved' && move.step !== 'cleanup') {
          if (only === undefined) continue;
          throw unfinishedMove(move);
        }
        const source = await addressOf(run, move.source);
        // Only a change by hand can have brought it back without a cleanup.
        if (source.location === (await addressOf(run, home)).location)
          throw sharesTables(move.source, home);
        const rows = await withLockedSide(source, key, (side) =>
          cleanUp(move, side, records, DEFAULT_TIMEOUT * 1000),
        );
        cleaned.push({ key, shard: move.source, rows });
      }
    });
  }
  return cleaned;
}

type Ends = Pick<MoveRecord, 'key' | 'source' | 'target'>;

async function begin(
  run: DirectoryTask,
  records: Records,
  ends: Ends,
  options: MoveTenantOptions,
): Promise<MovedTenant> {
  const { key } = ends;
  const { offline = false, dryRun, sourceHost, onStep } = options;
  return await withEnds(run, ends, async (source, target) => {
    onStep?.({ step: 'check' });
    let earlier: MoveRecord | undefined;
    for (const move of await records.moves())
      if ((await addressOf(run, move.source)).location === target.location) earlier = move;
    const { tables, views, faults } = await selectTables(
      run,
      records,
      { key, source, target, earlier },
      options,
    );
    const id = randomBytes(8).toString('hex');
    const plan = {
      id,
      key,
      source,
      target,
      tables,
      offline,
      sourceHost,
      isReturn: earlier !== undefined,
    };
    const checks = [
      { check: 'tables', ok: faults.length === 0, faults },
      ...(tables.length > 0 ? await checkMove(plan) : []),
    ];
    const all = checks.flatMap((check) => check.faults);
    const result = { key, from: source.shard, to: target.shard, checks, pausedMs: 0 };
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
      await cleanUp(earlier, target, records, (options.timeout ?? DEFAULT_TIMEOUT) * 1000);
    const record: MoveRecord = {
      ...ends,
      id,
      kind: run.store.kind,
      offline,
      tables,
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
  return await withEnds(run, record, (...sides) => carryOut(run, records, record, sides, options));
}

async function carryOut(
  run: DirectoryTask,
  records: Records,
  record: MoveRecord,
  [source, target]: [Side, Side],
  { abort, maxPause = 0.2, timeout = DEFAULT_TIMEOUT, sourceHost, onStep }: MoveTenantOptions,
): Promise<MovedTenant> {
  const { key } = record;
  const move: Move = {
    ...record,
    source,
    target,
    timeoutMs: timeout * 1000,
    report: (progress) => onStep?.(progress),
  };
  const changed = (): void => run.link.changed({ key });
  const mover = new Mover(move, records, { pauseLimitMs: maxPause * 1000, sourceHost, changed });
  await (abort ? mover.abort() : mover.run(record.step));
  const result = {
    key,
    from: source.shard,
    to: target.shard,
    checks: [],
    pausedMs: Math.round(mover.pausedMs),
  };
  return abort
    ? { ...result, outcome: 'aborted', tables: [] }
    : { ...result, outcome: 'moved', tables: await sizesOf(move, source) };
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
      rows: await countRows(side, table, key),
    });
  return sizes;
}

/** The lock ends with the session that makes every change, so a mover that has lost it can make none. */
function withRecords<T>(
  { store }: DirectoryTask,
  key: string,
  work: (records: Records) => Promise<T>,
): Promise<T> {
  const config = store.database.config.with({
    variables: {
      statement_timeout: '0',
      idle_in_transaction_session_timeout: '0',
      synchronous_commit: 'on',
    },
  });
  return runInFrame(undefined, () =>
    withClient(config, async (client) => {
      for (
        const deadline = performance.now() + LOCK_WAIT_MS;
        !(await tryLock(client, tenantLock(store.kind, key)));
        await delay(50)
      ) {
        if (performance.now() < deadline) continue;
        throw new ConnectsToError(
          'MOVE_IN_PROGRESS',
          `Another run is moving, creating or destroying ${quoteName(key)}. Let it finish.`,
        );
      }
      return await work(new Records(client, store.kind, key));
    }),
  );
}

async function withEnds<T>(
  run: DirectoryTask,
  { key, source, target }: Ends,
  work: (source: Side, target: Side) => Promise<T>,
): Promise<T> {
  const [from, to] = [await addressOf(run, source), await addressOf(run, target)];
  if (from.location === to.location) throw sharesTables(source, target);
  return await withLockedSide(from, key, (one) =>
    withLockedSide(to, key, async (other) => {
      // Two entries may reach one database by different addresses. The copy would then erase the rows.
      const token = randomBytes(4).readUInt32BE() >>> 1;
      await one.ask('SELECT pg_advisory_lock_shared($1, $2)', [token, 0]);
      const isApart = one.home !== other.home || (await tryLock(other.client, [token, 0]));
      if (!isApart) throw sharesTables(source, target);
      return await work(one, other);
    }),
  );
}

function checkMoveOptions(options: MoveTenantOptions): void {
  const name = 'tenants:move';
  for (const flag of ['offline', 'dryRun', 'abort'] as const) checkFlag(name, flag, options[flag]);
  for (const option of ['to', 'sourceHost'] as const) checkName(name, option, options[option]);
  for (const option of ['maxPause', 'timeout'] as const) {
    const seconds = options[option];
    if (
      seconds !== undefined &&
      !(typeof seconds === 'number' && seconds >= 0.001 && seconds <= 86_400)
    )
      throw new ConfigurationError(`${name}: ${option} must be seconds, from 0.001 to 86400.`);
  }
  if (options.abort ? options.dryRun : options.to === undefined)
    throw new ConfigurationError(`${name} needs --to and a shard, or --abort with no --dry-run.`);
}

function unfinishedMove({ key, target, offline, step }: MoveRecord): ConnectsToError {
  const cure =
    step === 'abort'
      ? '--abort again'
      : `--to ${target}${offline ? ' --offline' : ''} to finish it${step === 'finish' ? '' : ', or with --abort'}`;
  return new ConnectsToError(
    'MOVE_UNFINISHED',
    `A move of ${quoteName(key)} was cut off at the step ${step}. Run tenants:move with ${cure}.`,
  );
}

function switched(key: string, shard: string): ConnectsToError {
  return new ConnectsToError(
    'MOVE_REFUSED',
    `${quoteName(key)} has already switched to ${shard}, and may have new rows there. Finish the move, and then move it back.`,
  );
}

function sharesTables(one: string, other: string): ConnectsToError {
  return new ConnectsToError(
    'MOVE_REFUSED',
    `The shards ${quoteName(one)} and ${quoteName(other)} share their tables, so no row can go from one to the other. Choose a shard elsewhere.`,
  );
}
