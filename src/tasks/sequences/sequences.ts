import type { Client } from 'pg';
import type { DatabaseConfig } from '../../config/database-config';
import type { Identity } from '../../postgres/identity';
import { hasSqlState, SQLSTATE } from '../../postgres/sqlstate';
import { inTransaction } from '../admin/client';
import { mayHideRows } from '../admin/hidden-rows';
import { backingOff, isLockTimeout, retryingLocks } from '../admin/lock-timeout';
import { typeormTableList } from '../migrations/record-tables';
import type { Task } from '../task';

export interface FilledColumn {
  readonly schema: string;
  readonly table: string;
  readonly column: string;
}

/** A sequence that fills a column, as the catalogue of one database has it. */
export interface ListedSequence {
  /** Quoted as SQL needs it. */
  readonly name: string;
  /** The same for two entries of the configuration that reach one sequence. */
  readonly identity: string;
  /** Whether the search path finds a table that it fills. */
  readonly isVisible: boolean;
  readonly increment: bigint;
  readonly start: bigint;
  readonly least: bigint;
  /** The most that it and its columns can hold. */
  readonly most: bigint;
  readonly last: bigint;
  readonly isUsed: boolean;
  readonly columns: readonly FilledColumn[];
}

export interface Sequence extends ListedSequence {
  /** Its own last value, or a larger one that was put in a column by hand. */
  readonly highest: bigint;
}

type Row = Record<'name' | 'oid' | 'increment' | 'start' | 'least' | 'most' | 'columns', string> & {
  readonly last: string | null;
  readonly isVisible: boolean;
  readonly maxima: string[];
  /** The tables whose maximum a policy may hide. */
  readonly filtered: string[];
};

const catalogue = (condition: string): string => `
  WITH filled AS (
    SELECT objid AS sequence, refobjid AS "table", refobjsubid AS "column" FROM pg_depend
     WHERE classid = 'pg_class'::regclass AND refclassid = 'pg_class'::regclass AND deptype IN ('a', 'i')
    UNION
    SELECT refobjid, adrelid, adnum FROM pg_depend JOIN pg_attrdef ON pg_attrdef.oid = objid
     WHERE classid = 'pg_attrdef'::regclass AND refclassid = 'pg_class'::regclass)
  SELECT seqrelid::regclass::text AS name, seqrelid::text AS oid, seqincrement::text AS increment,
         seqstart::text AS start, seqmin::text AS least,
         coalesce(bool_or(pg_table_is_visible(t.oid)), false) AS "isVisible",
         CASE WHEN has_sequence_privilege(seqrelid, 'SELECT, USAGE') THEN pg_sequence_last_value(seqrelid)::text END AS last,
         coalesce(json_agg(json_build_object('schema', nspname, 'table', t.relname, 'column', attname))
           FILTER (WHERE NOT t.relispartition), '[]')::text AS columns,
         least(seqmax, min(CASE attlen WHEN 2 THEN 32767 WHEN 4 THEN 2147483647 END))::text AS most,
         coalesce(array_agg(format('(SELECT max(%I) FROM %s)', attname, attrelid::regclass))
           FILTER (WHERE atttypid = ANY ('{int2,int4,int8}'::regtype[]) AND NOT t.relispartition), '{}') AS maxima,
         coalesce(array_agg(attrelid::regclass::text) FILTER (WHERE ${mayHideRows('attrelid')}), '{}') AS filtered
    FROM pg_sequence JOIN pg_class s ON s.oid = seqrelid
    LEFT JOIN (filled JOIN pg_attribute ON attrelid = "table" AND attnum = "column"
               JOIN pg_class t ON t.oid = attrelid JOIN pg_namespace n ON n.oid = t.relnamespace) ON sequence = seqrelid
   WHERE ${condition}
     AND NOT EXISTS (SELECT FROM pg_depend
                      WHERE classid = 'pg_class'::regclass AND objid = coalesce(t.oid, s.oid) AND deptype = 'e')
   GROUP BY seqrelid, seqincrement, seqstart, seqmin, seqmax ORDER BY 1`;

/** A condition for `findSequences`: those whose later numbers are always the larger. */
export const ASCENDING = 'seqincrement > 0 AND NOT seqcycle';

const OF_THE_APP = `${ASCENDING} AND t.relkind IN ('r', 'p') AND t.relpersistence <> 't'
  AND t.relname <> ALL ($1) AND ($2 OR pg_table_is_visible(t.oid))
  AND (NOT $3 OR t.relnamespace::regnamespace::text = 'public')`;

/**
 * It reads no table and needs no privileges. For one that is unused or unreadable, `last` is its
 * start.
 */
export async function listSequences(
  client: Client,
  task: Task,
  config: DatabaseConfig,
  { database }: Pick<Identity, 'database'>,
): Promise<(ListedSequence & Pick<Row, 'maxima' | 'filtered'>)[]> {
  // With a search path, the other schemas may be other shards.
  return await findSequences(client, database, OF_THE_APP, [
    (await typeormTableList(client, task, config)).map(({ name }) => name),
    config.schemaSearchPath === undefined,
    config.parameters.keepsServerPath,
  ]);
}

/** `condition` may name `pg_sequence`'s columns, the sequence `s`, and a table `t` that it fills, if any. */
export async function findSequences(
  client: Client,
  database: string,
  condition: string,
  values: unknown[],
): Promise<(ListedSequence & Pick<Row, 'maxima' | 'filtered'>)[]> {
  const { rows } = await client.query<Row>(catalogue(condition), values);
  return rows.map(
    ({ name, oid, isVisible, increment, start, least, most, last, columns, maxima, filtered }) => ({
      name,
      identity: `${database}/${oid}`,
      isVisible,
      increment: BigInt(increment),
      start: BigInt(start),
      least: BigInt(least),
      most: BigInt(most),
      last: BigInt(last ?? start),
      isUsed: last !== null,
      columns: JSON.parse(columns) as FilledColumn[],
      maxima,
      filtered,
    }),
  );
}

export async function readSequences(
  client: Client,
  task: Task,
  config: DatabaseConfig,
  identity: Identity,
  isWanted: (sequence: ListedSequence) => boolean,
): Promise<Sequence[]> {
  const sequences: Sequence[] = [];
  for (const { maxima, filtered, ...listed } of await listSequences(
    client,
    task,
    config,
    identity,
  )) {
    if (!isWanted(listed)) continue;
    for (const table of filtered) {
      task.warn(
        'CONNECTS_TO_ROWS_HIDDEN',
        `Row security may hide rows of ${table} on ${config.name} from this user. ${listed.name} passes every id that a sequence gave, but perhaps not one that was written by hand. Compare it with the highest id, as a user that no policy binds.`,
      );
    }
    const state = await client.query<{ last: string; highest: string; isUsed: boolean }>(
      `SELECT last_value::text AS last, is_called AS "isUsed",
              greatest(${['last_value', ...maxima].join(', ')})::text AS highest FROM ${listed.name}`,
    );
    const [{ last, highest, isUsed }] = state.rows as [(typeof state.rows)[number]];
    sequences.push({ ...listed, last: BigInt(last), isUsed, highest: BigInt(highest) });
  }
  return sequences;
}

/**
 * Retries a read of sequences that ran into the drop of one, as when a tenant's schema is destroyed.
 * The read must be outside a transaction.
 */
export function despiteDrops<T>(read: () => Promise<T>): Promise<T> {
  const { internalError, undefinedTable, deadlockDetected } = SQLSTATE;
  // PostgreSQL gives "could not open relation with OID" no SQLSTATE of its own.
  return retryingLocks(read, backingOff({ retries: 3 }), (error) =>
    hasSqlState(error, internalError, undefinedTable, deadlockDetected),
  );
}

/** The names of every sequence, whether or not it fills a column. */
export async function readSequenceNames(client: Client): Promise<string[]> {
  const sql = 'SELECT seqrelid::regclass::text AS name FROM pg_sequence ORDER BY 1';
  return (await client.query<{ name: string }>(sql)).rows.map(({ name }) => name);
}

export function slotOf(id: bigint, stride: bigint): bigint {
  return ((id % stride) + stride) % stride;
}

/**
 * Advances a sequence to its slot. With `above`, the highest id of any shard, it also advances past
 * that, and records this in START. Without it, START is reset to show that the second pass is
 * pending.
 */
export async function advance(
  client: Client,
  { name, least }: Sequence,
  { stride, slot, above }: { stride: bigint; slot: bigint; above?: bigint },
): Promise<void> {
  const restartAfter = (last: bigint): Restart => {
    const first = (above !== undefined && above > last ? above : last) + 1n;
    const next = first + slotOf(slot - first, stride);
    return { next, start: above === undefined ? least : next };
  };
  await restart(client, { name, increment: stride }, restartAfter, {
    attemptMs: 1000,
    timeoutMs: 10_000,
    giveUp: (error) =>
      Object.assign(error, {
        message: `An open transaction holds the sequence ${name}. Run the task again when it has ended.`,
      }),
  });
}

interface Restart {
  readonly next: bigint;
  readonly start?: bigint;
}

/** How long one attempt waits for a sequence's lock, how long all do, and what is raised after that. */
interface Patience {
  readonly attemptMs: number;
  readonly timeoutMs: number;
  readonly giveUp: (error: Error) => Error;
}

/** Sets a sequence's step, and restarts it where `choose` says for its last value, if anywhere. */
export async function restart(
  client: Client,
  { name, increment }: Pick<ListedSequence, 'name' | 'increment'>,
  choose: (last: bigint) => Restart | undefined,
  { attemptMs, timeoutMs, giveUp }: Patience,
): Promise<void> {
  const deadline = performance.now() + timeoutMs;
  const attempt = (): Promise<void> =>
    inTransaction(client, async (ask) => {
      // This takes the lock that holds nextval back, so no id is given out between read and restart.
      await client.query(
        `SET LOCAL lock_timeout = ${attemptMs}; ALTER SEQUENCE ${name} INCREMENT BY ${increment}`,
      );
      const chosen = choose(await lastOf(client, name));
      if (!chosen) return;
      const start = chosen.start === undefined ? '' : `START WITH ${chosen.start}`;
      await ask(`ALTER SEQUENCE ${name} ${start} RESTART WITH ${chosen.next}`);
    });
  const pauseAfter = (attempts: number, error: Error): number => {
    if (performance.now() > deadline) throw giveUp(error);
    return Math.min(50 * attempts, 1000);
  };
  await retryingLocks(
    attempt,
    pauseAfter,
    (error) => isLockTimeout(error) || hasSqlState(error, SQLSTATE.deadlockDetected),
  );
}

export async function lastOf(client: Client, sequence: string): Promise<bigint> {
  const sql = `SELECT last_value::text AS last FROM ${sequence}`;
  return BigInt((await client.query<{ last: string }>(sql)).rows[0]?.last as string);
}
