import { setTimeout as delay } from 'node:timers/promises';
import { escapeLiteral } from 'pg';
import { ConnectsToError } from '../../errors';
import { hasSqlState, SQLSTATE } from '../../postgres/sqlstate';
import { askWal } from '../../postgres/wal';
import { findLink, subscriptionSql, type LinkOptions } from './link';
import { objectName, stalled, type Move } from './move';
import { publicationSql } from './publication';
import { nameOn } from './tenant-tables';

const POLL_MS = 50;

/**
 * Creates the publication, slot and subscription, where missing. The slot is created separately,
 * since CREATE SUBSCRIPTION would hang creating one on its own server.
 */
export async function subscribe(move: Move, link: LinkOptions): Promise<void> {
  const { source, target, id } = move;
  const name = objectName(move);
  if (await subscriptionOf(move)) {
    // A move that is resumed may be given another link.
    if (Object.values(link).some(Boolean)) {
      const connection = escapeLiteral(await connectionFor(move, link));
      await target.ask(`ALTER SUBSCRIPTION ${name} CONNECTION ${connection}`);
    }
    await target.ask(`ALTER SUBSCRIPTION ${name} ENABLE`);
    return;
  }
  const connection = await connectionFor(move, link);
  await source.ask('INSERT INTO connects_to.markers VALUES ($1) ON CONFLICT DO NOTHING', [id]);
  if (!(await source.ask('SELECT FROM pg_publication WHERE pubname = $1', [name]))[0])
    await source.ask(await publicationSql(move, [`connects_to.markers WHERE (move = '${id}')`]));
  if (!(await source.ask('SELECT FROM pg_replication_slots WHERE slot_name = $1', [name]))[0]) {
    await source.ask(`SET statement_timeout = ${Math.ceil(move.timeoutMs)}`);
    await source
      .ask("SELECT pg_create_logical_replication_slot($1, 'pgoutput')", [name])
      .catch((error: Error) => {
        if (!hasSqlState(error, SQLSTATE.queryCanceled)) throw error;
        throw stalled(
          `a slot waited for the open and prepared transactions on the server of ${source.shard}. End them.`,
          move.timeoutMs,
        );
      });
    await source.ask('SET statement_timeout = 0');
  }
  await target.ask(subscriptionSql(name, connection, 'disable_on_error = true'));
}

async function connectionFor(move: Move, options: LinkOptions): Promise<string> {
  const link = await findLink(move, options);
  if ('connection' in link) return link.connection;
  throw new ConnectsToError(
    'MOVE_STALLED',
    `${link.fault} Nothing is lost: mend it and run the same command, or add --abort.`,
  );
}

/**
 * Waits until every table is copied, and the target has applied all that was committed up to then.
 */
export async function catchUp(
  move: Move,
  step: 'copy' | 'verify' | 'switch',
  counts: readonly number[] = [],
): Promise<void> {
  const total = counts.reduce((sum, count) => sum + count, 0);
  const names = move.tables.map((table) => nameOn(move.target, table));
  let [last, lastAt] = ['', performance.now()];
  let wanted: string | undefined;
  let tellsLag = true;
  for (; ; await delay(wanted ? 2 : POLL_MS)) {
    const state = await subscriptionOf(move, names, counts);
    if (!state?.enabled) throw stopped(move);
    // A write also wakes the worker, which would else take a second to notice each finished table.
    if (state.unready > 0) await mark(move);
    else if (await hasArrived(move, (wanted ??= await mark(move)))) return;
    const lagBytes: number | undefined = tellsLag ? await lagBytesOf(move, state) : undefined;
    tellsLag = lagBytes !== undefined;
    const rows = step === 'copy' && { rows: Math.min(state.rows, total), total };
    move.report({ step, ...rows, ...(lagBytes !== undefined && { lagBytes }) });

    const progress = JSON.stringify([state.rows, state.unready, wanted && state.received]);
    if (progress !== last) [last, lastAt] = [progress, performance.now()];
    if (performance.now() - lastAt > move.timeoutMs) {
      throw stalled(
        `replication to ${move.target.shard} made no progress. See its server's log, and look for long transactions on either server.`,
        move.timeoutMs,
      );
    }
  }
}

/** Undefined if the source refuses to give its LSN. */
async function lagBytesOf(move: Move, { received }: Subscription): Promise<number | undefined> {
  const now = await askWal(move.source.ask);
  if (!now) return undefined;
  const [slot] = await move.source.ask(
    `SELECT ($3::numeric - (coalesce($2, confirmed_flush_lsn) - '0/0'))::float8 AS lag
       FROM pg_replication_slots WHERE slot_name = $1`,
    [objectName(move), received, String(now.lsn)],
  );
  return Math.max(Number(slot?.lag ?? 0), 0);
}

/**
 * Commits a marker on the source. Commits are applied in order, so once it shows on the target, all
 * earlier ones have too.
 */
export async function mark({ source, id }: Move): Promise<string> {
  const sql =
    'UPDATE connects_to.markers SET count = count + 1 WHERE move = $1 RETURNING count::text';
  return (await source.ask(sql, [id]))[0]?.count as string;
}

export async function hasArrived({ target, id }: Move, count: string): Promise<boolean> {
  const sql = 'SELECT FROM connects_to.markers WHERE move = $1 AND count >= $2';
  return (await target.ask(sql, [id, count])).length > 0;
}

interface Subscription {
  readonly enabled: boolean;
  /** The tables that are still being copied. */
  readonly unready: number;
  readonly rows: number;
  readonly received: string | null;
}

async function subscriptionOf(
  move: Move,
  tables: readonly string[] = [],
  counts: readonly number[] = [],
): Promise<Subscription | undefined> {
  const { rows } = await move.target.client.query<Subscription>(
    `SELECT subenabled AS enabled,
            (SELECT count(*) FROM pg_subscription_rel WHERE srsubid = s.oid AND srsubstate <> 'r')::int AS unready,
            (SELECT max(received_lsn) FROM pg_stat_subscription WHERE subid = s.oid)::text AS received,
            (SELECT coalesce(sum(count), 0) FROM unnest($2::regclass[], $3::float8[]) AS known (id, count)
               JOIN pg_subscription_rel ON srrelid = id WHERE srsubid = s.oid AND srsubstate NOT IN ('i', 'd'))
            + (SELECT coalesce(sum(tuples_processed), 0) FROM pg_stat_progress_copy
                WHERE pid IN (SELECT pid FROM pg_stat_subscription WHERE subid = s.oid))::float8 AS rows
       FROM pg_subscription s WHERE subname = $1`,
    [objectName(move), tables, counts],
  );
  return rows[0];
}

function stopped(move: Move): ConnectsToError {
  return new ConnectsToError(
    'MOVE_STALLED',
    `Replication to ${move.target.shard} stopped at an error, which its server's log names beside ${objectName(move)}: most often a lost connection, or a unique value that another tenant has there. Nothing is lost: mend it and run the same command, or add --abort.`,
  );
}
