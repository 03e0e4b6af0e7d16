import { checkFlag, checkName } from '../../arguments';
import { warn } from '../../config/warning';
import type { ConnectionHandler } from '../../connections/connection-handler';
import type { ConnectionClass } from '../../context/connection-class';
import type { Key } from '../../context/key';
import { storableKey } from '../../directory/names';
import { ConfigurationError, ConnectsToError, listNames, quoteName } from '../../errors';
import { noShardFor } from '../../sharding/strategies/strategy';
import { directoryTask, type DirectoryTask } from '../directory-task';
import { readTableMap } from '../table-map';
import type { TaskOptions } from '../task';
import { cleanUp } from './cleanup';
import { forgetShard, needsShard } from './forget';
import { withRecords } from './locks';
import type { MoveRecord } from './move';
import { DEFAULT_TIMEOUT } from './options';
import { isUnfinished, leftoversShard, type Records } from './records';
import { unfinishedMove } from './refusals';
import {
  addressOf,
  findAddress,
  withLockedSide,
  withSide,
  type ShardAddress,
  type Side,
} from './side';
import { labelOf, rowsOn, tenantTableOf } from './tenant-tables';

/** The options of `cleanUpMoves`. */
export interface CleanupOptions extends Pick<TaskOptions, 'entities' | 'dataSource'> {
  /** A shard that is lost. The moves that wait for it are ended without it, and no row is deleted. */
  readonly forget?: string | undefined;
  /** For one key: delete its old rows although its shard cannot show that it has replaced them. */
  readonly trustHome?: boolean | undefined;
}

export interface Cleanup {
  readonly cleaned: { key: string; shard: string; rows: number }[];
  readonly failed: { key: string; error: Error }[];
}

const NAME = 'tenants:cleanup';
const TIMEOUT_MS = DEFAULT_TIMEOUT * 1000;
const FAILURES_NAMED = 10;

/**
 * Deletes the rows that moves left behind, and their fences: those of one key, or of all. A key that
 * fails stops no other, and is raised at the end.
 *
 * @example
 * ```ts
 * await cleanUpMoves(handler, ShardRecord, 'acme'); // or with no key, for all
 * ```
 */
export async function cleanUpMoves(
  handler: ConnectionHandler,
  connectionClass: ConnectionClass,
  tenantKey?: Key,
  options: CleanupOptions = {},
): Promise<{ key: string; shard: string; rows: number }[]> {
  const { cleaned, failed } = await tryCleanup(handler, connectionClass, tenantKey, options);
  const [first] = failed;
  if (!first) return cleaned;
  if (failed.length === 1) throw first.error;
  const lines = failed
    .slice(0, FAILURES_NAMED)
    .map(({ key, error }) => `${quoteName(key)}: ${error.message}`);
  throw new ConnectsToError(
    'MOVE_REFUSED',
    [`${failed.length} moves were not cleaned up, and ${cleaned.length} were.`, ...lines].join(
      '\n- ',
    ),
    { cause: first.error },
  );
}

/** As `cleanUpMoves`, with the failures in its result. */
export async function tryCleanup(
  handler: ConnectionHandler,
  connectionClass: ConnectionClass,
  tenantKey: Key | undefined,
  options: CleanupOptions,
): Promise<Cleanup> {
  const run = directoryTask(NAME, handler, connectionClass, options, ['forget', 'trustHome']);
  const { forget, trustHome } = options;
  checkName(NAME, 'forget', forget);
  checkFlag(NAME, 'trustHome', trustHome);
  if (trustHome && (tenantKey === undefined || forget !== undefined))
    throw new ConfigurationError(`${NAME}: trustHome needs a key, and does not go with forget.`);
  const only = tenantKey === undefined ? undefined : storableKey(tenantKey);
  await run.install();

  const { cleaned, failed }: Cleanup = { cleaned: [], failed: [] };
  const cleanKey = async (key: string, records: Records): Promise<void> => {
    const [home, moves] = [await records.shard(), await records.moves()];
    if (home === undefined) throw noShardFor(key, 'See tenants:list.');
    for (const move of forget === undefined ? cleanable(moves) : moves) {
      try {
        if (forget === undefined) {
          const rows = await cleanMove(run, records, move, home, trustHome);
          cleaned.push({ key, shard: leftoversShard(move), rows });
        } else if (needsShard(move, forget)) {
          await forgetShard(run, records, move, forget, TIMEOUT_MS);
          cleaned.push({ key, shard: forget, rows: 0 });
        }
      } catch (error) {
        failed.push({ key, error: error as Error });
      }
    }
    const unfinished = moves.find(isUnfinished);
    if (unfinished && only !== undefined && forget === undefined) throw unfinishedMove(unfinished);
  };
  if (only !== undefined) await withRecords(run, only, (records) => cleanKey(only, records));
  for (const key of only === undefined ? await keysToClean(run, forget) : []) {
    await withRecords(run, key, (records) => cleanKey(key, records)).catch((error: Error) =>
      failed.push({ key, error }),
    );
  }
  return { cleaned, failed };
}

/**
 * The moves whose leftovers can be deleted. A tenant's current shard has its receipt only once the
 * move to it has finished.
 */
function cleanable(moves: readonly MoveRecord[]): MoveRecord[] {
  if (moves.some(({ step }) => step === 'finish')) return [];
  return moves.filter((move) => !isUnfinished(move));
}

async function keysToClean({ store }: DirectoryTask, lost: string | undefined): Promise<string[]> {
  const rows = await store.database.read((ask) =>
    ask(
      `SELECT DISTINCT key FROM connects_to.moves WHERE kind = $1 AND ended_at IS NULL
          AND coalesce($2 IN (source, target), step IN ('moved', 'cleanup', 'aborted')) ORDER BY 1`,
      [store.kind, lost],
    ),
  );
  return rows.map(({ key }) => key as string);
}

async function cleanMove(
  run: DirectoryTask,
  records: Records,
  move: MoveRecord,
  homeShard: string,
  trustHome: boolean | undefined,
): Promise<number> {
  const shard = leftoversShard(move);
  const old = await findAddress(run, shard);
  if (!old) {
    throw new ConfigurationError(
      `${quoteName(move.key)} has old rows on ${quoteName(shard)}, which ${run.manager.name} does not have. The command knows the shards that a class declares only through --app. If it is lost, add --forget ${shard}.`,
    );
  }
  const current = await addressOf(run, homeShard);
  for (const address of [old, current]) checkNotDown(address);
  return await withLockedSide(old, move.key, async (doomed) => {
    const rows = await withSide(current, (home) =>
      cleanUp(move, { doomed, home }, records, { timeoutMs: TIMEOUT_MS, trustHome }),
    );
    await warnOfStayingRows(run, doomed, move.key);
    return rows;
  });
}

/**
 * Warns of the tenant's rows that remain. Their table was skipped, or a migration has filled it
 * since, and only the user knows which.
 */
async function warnOfStayingRows(
  { task, manager }: DirectoryTask,
  side: Side,
  key: string,
): Promise<void> {
  const { tables } = await readTableMap(task, manager, side);
  const names: string[] = [];
  for (const mapped of tables.filter(({ kind, isView }) => kind === 'keyed' && !isView)) {
    const table = tenantTableOf(side, mapped);
    // A skipped table may be unreadable, or its column unfit for the key, and the cleanup is done.
    const found = await side.ask(`SELECT FROM ${rowsOn(side, table, key)} LIMIT 1`).catch(() => []);
    if (found.length > 0) names.push(labelOf(table));
  }
  if (names.length === 0) return;
  warn(
    'CONNECTS_TO_MOVE_LEFTOVERS',
    `${side.shard} still has rows of ${quoteName(key)} in tables that were not in its move: ${listNames(names)}. Queries across shards see them. If a migration made them, and the tenant's home has its own, delete them.`,
  );
}

/**
 * Fails at once for a server that is known to be down, so that it costs one timeout and not one for
 * each key.
 */
function checkNotDown({ identities, config }: ShardAddress): void {
  const failure = identities.failureOf(config);
  if (failure) throw failure;
}
