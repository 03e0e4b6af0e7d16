import { escapeIdentifier } from 'pg';
import { hasTable, installTables, LOCKS } from '../../postgres/own-tables';
import { lockLost } from '../admin/advisory-lock';
import { inTransaction } from '../admin/client';
import { isLockTimeout } from '../admin/lock-timeout';
import { FENCES } from './fence-tables';
import { functionPrefix, lockOf, triggerPrefix, type TableTriggers } from './fence-triggers';
import { briefly, type Move } from './move';
import type { Side } from './side';
import { nameOn } from './tenant-tables';

/**
 * Only an `open` fence lets writes through. A `gone` fence stays in place, to refuse processes that
 * still route to the old shard.
 */
type State = 'open' | 'closed' | 'gone' | 'arriving';

export function installFences({ client, config }: Side): Promise<void> {
  return inTransaction(client, (ask) => installTables(ask, FENCES, config.name));
}

export async function setFence(
  { id, kind, key }: Pick<Move, 'id' | 'kind' | 'key'>,
  { ask, shard }: Side,
  state: State | undefined,
): Promise<void> {
  await (state
    ? ask(
        `INSERT INTO connects_to.fences VALUES ($1, $2, $3, $4, $5)
             ON CONFLICT (kind, key, shard) DO UPDATE SET move = $4, state = $5
          WHERE (fences.move, fences.state) <> ($4, $5)`,
        [kind, key, shard, id, state],
      )
    : ask('DELETE FROM connects_to.fences WHERE (kind, key, shard) = ($1, $2, $3)', [
        kind,
        key,
        shard,
      ]));
}

/** Undefined where the side has no fence of this move. */
export async function stateOf({ id }: Pick<Move, 'id'>, side: Side): Promise<State | undefined> {
  const sql = 'SELECT state FROM connects_to.fences WHERE move = $1 AND shard = $2';
  return (await side.ask(sql, [id, side.shard]))[0]?.state as State | undefined;
}

/**
 * CREATE TRIGGER waits for the table's open writing transactions, so none of them escapes the
 * fence.
 */
export async function addTriggers(
  move: Pick<Move, 'id' | 'timeoutMs'>,
  side: Side,
  wanted: readonly TableTriggers[],
): Promise<void> {
  const all = await triggersOf(move, side);
  for (const { table, triggers, prerequisite } of wanted) {
    const [found] = await side.ask('SELECT $1::regclass::text AS name', [nameOn(side, table)]);
    const has = all.find((one) => one.table === found?.name)?.names ?? [];
    const lacking = [...triggers].filter(([name]) => !has.includes(name)).map(([, sql]) => sql);
    if (lacking.length === 0) continue;
    const sql = [prerequisite, ...lacking].join('; ');
    await briefly(side, move.timeoutMs, () => side.client.query(sql));
  }
}

/**
 * A table that has a move's triggers, under its current names, which a migration may have changed.
 */
export interface FencedTable {
  /** The table's name, as SQL. */
  readonly table: string;
  readonly isPartitioned: boolean;
  readonly names: readonly string[];
  /** The columns that say whose a row is. Null if the trigger that reads them has been dropped. */
  readonly columns: readonly string[] | null;
  /** For a child table: the function that takes those columns, and says whether the row is the tenant's. */
  readonly owns: string | null;
}

// Two shards may be schemas of one database, so a trigger's second argument tells whose it is.
const FENCED = `
  SELECT tgrelid::regclass::text AS "table", relkind = 'p' AS "isPartitioned", array_agg(tgname::text) AS names,
         max(ARRAY(SELECT attname::text FROM pg_depend JOIN pg_attribute ON (attrelid, attnum) = (refobjid, refobjsubid)
                    WHERE (classid, objid, refobjid) = (t.tableoid, t.oid, tgrelid) ORDER BY attnum))
           FILTER (WHERE tgname = $1 || 'insert') AS columns,
         max((SELECT p.oid::regproc::text FROM pg_depend JOIN pg_proc p ON (p.tableoid, p.oid) = (refclassid, refobjid)
               WHERE (classid, objid) = (t.tableoid, t.oid) AND starts_with(proname, $4))) AS owns
    FROM pg_trigger t JOIN pg_class c ON c.oid = tgrelid
   WHERE strpos(tgname, $1) IN (1, 2) AND tgparentid = 0
     AND position(convert_to($2, getdatabaseencoding()) || '\\x00'::bytea || convert_to($3, getdatabaseencoding()) || '\\x00'::bytea IN tgargs) = 1
   GROUP BY tgrelid, relkind`;

export async function triggersOf(move: Pick<Move, 'id'>, side: Side): Promise<FencedTable[]> {
  const values = [triggerPrefix(move), move.id, side.shard, functionPrefix(move, side)];
  return (await side.client.query<FencedTable>(FENCED, values)).rows;
}

export async function dropTriggers(
  move: Pick<Move, 'id' | 'timeoutMs'>,
  side: Side,
): Promise<void> {
  for (const { table, names } of await triggersOf(move, side)) {
    const sql = names.map((name) => `DROP TRIGGER IF EXISTS ${escapeIdentifier(name)} ON ${table}`);
    await briefly(side, move.timeoutMs, () => side.client.query(sql.join('; ')));
  }
  const functions = await side.ask(
    "SELECT oid::regprocedure::text AS name FROM pg_proc WHERE pronamespace = to_regnamespace('connects_to') AND starts_with(proname, $1)",
    [functionPrefix(move, side)],
  );
  for (const { name } of functions) await side.ask(`DROP FUNCTION ${name as string}`);
  if (await hasTable(side.ask, 'written'))
    await side.ask('DELETE FROM connects_to.written WHERE move = $1', [move.id]);
}

/** Waits for the tenant's open writers, and blocks new ones. Returns whether they ended in time. */
export async function holdWriters(move: Move, limitMs: number): Promise<boolean> {
  try {
    await move.source.client.query(
      `SET LOCAL lock_timeout = ${Math.ceil(limitMs)}; SELECT pg_advisory_lock(${LOCKS.fence}, ${lockOf(move)})`,
    );
    return true;
  } catch (error) {
    if (!isLockTimeout(error)) throw error;
    // The lock may have been granted just as the time ran out.
    await unlockWriters(move);
    return false;
  }
}

export async function releaseWriters(move: Move): Promise<void> {
  if (!(await unlockWriters(move))) throw lockLost([LOCKS.fence, lockOf(move)]);
}

async function unlockWriters(move: Move): Promise<boolean> {
  const sql = `SELECT pg_advisory_unlock(${LOCKS.fence}, ${lockOf(move)}) AS held`;
  return (await move.source.ask(sql))[0]?.held === true;
}
