import { checkFlag, checkName, checkSeconds } from '../../arguments';
import { hasTenants } from '../../connections/class-tables';
import { ConnectionHandler } from '../../connections/connection-handler';
import { checkClass, declarationOf, type ConnectionClass } from '../../context/connection-class';
import { runInFrame } from '../../context/frame';
import { ConfigurationError } from '../../errors';
import { quotedTable } from '../../postgres/names';
import type { TableMap } from '../../tables/table-map';
import { DEFAULT_TIMEOUT } from '../moves/options';
import { withSide, type ShardAddress, type Side } from '../moves/side';
import { matching } from '../patterns';
import { readTableMap } from '../table-map';
import { Task, type TaskOptions, type TaskReport } from '../task';
import { declarationsOf } from './declaration';
import { Filler, type BackfillProgress } from './filler';
import { keyTypeOf, searchOperators } from './key-type';
import { KEY_TRIGGER, linkOf, parentsFirst, tableNamed, type Link } from './link';
import { migrationOf, type KeyMigration } from './migration';
import { nextSteps } from './next-steps';
import { addressesOf } from './shards';
import { survey } from './survey';

/** The options of `backfillKey`. */
export interface BackfillOptions extends TaskOptions {
  /** Let the app's own triggers fire for each row that is filled. */
  readonly fireTriggers?: boolean | undefined;
  /** Seconds without progress after which it stops. By default 300. */
  readonly timeout?: number | undefined;
  /** Called after each batch, and when it begins to wait. */
  readonly onStep?: ((progress: BackfillProgress) => void) | undefined;
}

interface Details {
  /** `keyed` is a table that never took its key from a parent. */
  state: 'unmigrated' | 'filled' | 'keyed';
  column: string;
  parent: string;
  /** The rows filled in this run. */
  rows: number;
  /** Rows that are left with no key, since they have no parent with one. */
  orphans: number;
  longestBatchMs: number;
}

/** What `backfillKey` did. */
export interface Backfilled extends TaskReport<Details> {
  /** Present while no database has the triggers. Nothing is filled until it is applied. */
  readonly migration?: KeyMigration;
  /** What is left to do, each step in words and with its code. */
  readonly next: readonly string[];
}

/**
 * Gives a child table the key from its parent, on each of a class's databases, while it is in use.
 * The first call gives the migration, which `keys:backfill` writes to a file. The next fills the rows.
 *
 * @example
 * ```ts
 * const { migration, next } = await backfillKey(handler, ShardRecord, 'items');
 * ```
 */
export async function backfillKey(
  handler: ConnectionHandler,
  connectionClass: ConnectionClass,
  table: string,
  options: BackfillOptions = {},
): Promise<Backfilled> {
  const name = 'keys:backfill';
  ConnectionHandler.topologyOf(name, handler);
  const task = new Task(name, handler, options, ['fireTriggers', 'timeout', 'onStep']);
  checkClass(name, connectionClass);
  checkName(name, 'table', table ?? null);
  checkFlag(name, 'fireTriggers', options.fireTriggers);
  checkSeconds(name, 'timeout', options.timeout);
  await task.entities();
  const manager = task.topology.managerOf(connectionClass);
  if (!manager || !hasTenants(manager)) {
    throw new ConfigurationError(
      `${name} needs a class with tenants. Give ${manager?.name ?? 'the class'} a shardKey, which goes with database too.`,
    );
  }
  const shardKey = declarationOf(connectionClass)?.options?.shardKey;
  const addresses = await runInFrame(undefined, () => addressesOf(task, manager));
  const configs = matching(
    [...addresses.keys()],
    options.database,
    () => `matches no database. Those of ${manager.name}`,
  );

  let migration: KeyMigration | undefined;
  let isMigrated = false;
  const next = new Set<string>();
  const work = async (database: string, side: Side, partial: Partial<Details>): Promise<void> => {
    const map = await readTableMap(task, manager, side);
    const link = await linkOf(side.ask, map, tableNamed(map, table));
    if (!link) return void (partial.state = 'keyed');
    Object.assign(partial, { column: link.column, parent: link.parent.label });
    const type = await keyTypeOf(side.ask, link);
    for (const step of declarationsOf(link, type, shardKey)) next.add(step);
    await searchOperators(side.ask, type);
    await checkParentFilled(side, map, link);
    if (!link.hasTrigger) {
      migration ??= migrationOf(link, type, side.home);
      return void (partial.state = 'unmigrated');
    }
    isMigrated = true;
    const filler = new Filler(task, side, link, {
      fireTriggers: options.fireTriggers ?? false,
      timeoutMs: (options.timeout ?? DEFAULT_TIMEOUT) * 1000,
      report: (progress) => options.onStep?.({ name: database, ...progress }),
    });
    partial.orphans = await filler.run().finally(() => {
      partial.rows = filler.rows;
      partial.longestBatchMs = Math.ceil(filler.longestBatchMs);
    });
    partial.state = 'filled';
    for (const step of await nextSteps(side, link, partial.orphans)) next.add(step);
  };
  const report = await task.each<Details>(
    async (config, partial) => {
      await withSide(addresses.get(config) as ShardAddress, (side) =>
        work(config.name, side, partial),
      );
      return {};
    },
    { configs },
  );
  if (!isMigrated) return { ...report, ...(migration && { migration }), next: [...next] };
  const code = 'MIGRATIONS_PENDING';
  const error = `It lacks the trigger that the other databases have. Run db:migrate, and then ${name} again.`;
  const databases = report.databases.map((one) =>
    one.state === 'unmigrated' ? { ...one, ok: false, code, error } : one,
  );
  return { ok: databases.every(({ ok }) => ok), databases, next: [...next] };
}

/**
 * Checks that the parent's own backfill is finished. The table map treats it as keyed as soon as it
 * has the column.
 */
async function checkParentFilled({ ask }: Side, map: TableMap, link: Link): Promise<void> {
  const sql = 'SELECT FROM pg_trigger WHERE tgrelid = $1::regclass AND tgname = $2';
  if ((await ask(sql, [quotedTable(link.parent), KEY_TRIGGER])).length === 0) return;
  const above = await linkOf(ask, map, link.parent);
  if (above && (await survey(ask, above)).unfilled > 0)
    throw parentsFirst(link.child, [link.parent]);
}
