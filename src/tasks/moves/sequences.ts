import { escapeIdentifier } from 'pg';
import { ConnectsToError, listNames } from '../../errors';
import { warn } from '../../config/warning';
import {
  ASCENDING,
  findSequences,
  lastOf,
  restart,
  slotOf,
  type ListedSequence,
} from '../sequences/sequences';
import { areApart } from '../sequences/slots';
import { stalled, type Move } from './move';
import type { Side } from './side';
import { nameOn, rowsOn, type TenantTable } from './tenant-tables';

/** One sequence, as each end has it. */
interface Copies {
  readonly source: ListedSequence;
  readonly target: ListedSequence;
}

/** The two sequences that fill one column. */
export interface Pair extends Copies {
  readonly table: TenantTable;
  readonly column: string;
}

type Ends = Pick<Move, 'source' | 'target' | 'tables'>;

/** Other tenants' inserts queue behind the lock. */
const LOCK_MS = 100;
const HEADROOM = 10_000n;
const UNOWNED_HEADROOM = 100n;

// With a search path, the schemas outside it may be other shards.
const UNOWNED = `t.oid IS NULL AND s.relpersistence <> 't'
  AND ($1 OR pg_table_is_visible(s.oid) OR s.relnamespace IN (SELECT oid FROM pg_namespace WHERE nspname = ANY ($2)))`;
const READABLE = `has_schema_privilege(s.relnamespace, 'USAGE')
  AND CASE s.relkind WHEN 'S' THEN has_sequence_privilege(s.oid, 'SELECT') END`;

export async function sequencesOf({ source, target, tables }: Ends): Promise<Pair[]> {
  const pairs: Pair[] = [];
  for (const table of tables) {
    const [from, to] = await Promise.all([fillersOn(source, table), fillersOn(target, table)]);
    for (const [column, sequence] of from) {
      const other = to.get(column);
      if (other) pairs.push({ table, column, source: sequence, target: other });
    }
  }
  return pairs;
}

/** Whether they can never give the same number. */
export function areInterleaved({ source, target }: Copies): boolean {
  return areApart([source, target]);
}

/**
 * Advances the target's sequences past the tenant's ids, each within its slot, and unowned
 * sequences past the source's. Returns a check that this still holds, which is quick enough for the
 * pause.
 */
export async function advanceSequences(
  move: Move,
  attempt: number,
): Promise<() => Promise<boolean>> {
  const { source, key } = move;
  const bounds: string[] = [];
  const pass = async (copies: Copies, highest: bigint, headroom: bigint): Promise<void> => {
    // Leave headroom, since the source keeps issuing ids until the pause, and could reach the
    // target's.
    const spare = larger(0n, (copies.target.most - highest) / 10n);
    const floor = highest + (headroom < spare ? headroom : spare);
    bounds.push(`(SELECT last_value <= ${floor} FROM ${copies.source.name})`);
    await advancePast(move, copies.target, floor);
  };

  for (const pair of await sequencesOf(move)) {
    const column = escapeIdentifier(pair.column);
    const [held] =
      await source.ask(`SELECT max(${column}::text::bigint)::text AS id FROM ${rowsOn(source, pair.table, key)}
      AND pg_typeof(${column}) = ANY ('{int2,int4,int8}'::regtype[])`);
    const highest = larger(pair.source.last, BigInt((held?.id as string | null) ?? 0));
    if (areInterleaved(pair)) await advancePast(move, pair.target, highest);
    else await pass(pair, highest, HEADROOM * BigInt(attempt));
  }
  // These numbers are often shown to people, so headroom is added only after the source has
  // overtaken an attempt.
  for (const copies of await unownedOf(move, attempt === 1)) {
    const { name, isUsed, last } = copies.source;
    const isBehind = isUsed || last > copies.target.last;
    if (isBehind) await pass(copies, last, UNOWNED_HEADROOM * BigInt(attempt - 1) ** 3n);
    else bounds.push(`(SELECT NOT is_called FROM ${name})`);
  }
  return async () =>
    bounds.length === 0 || (await source.ask(`SELECT WHERE ${bounds.join(' AND ')}`)).length > 0;
}

async function advancePast(
  { target, timeoutMs }: Move,
  sequence: ListedSequence,
  floor: bigint,
): Promise<void> {
  const { name, increment, most, isUsed } = sequence;
  if (sequence.last > floor || (sequence.last === floor && isUsed)) return;
  const choose = (last: bigint): { next: bigint } | undefined => {
    if (last > floor) return undefined;
    const next = floor + 1n + slotOf(last - floor - 1n, increment);
    if (next <= most) return { next };
    throw new ConnectsToError(
      'MOVE_STALLED',
      `The sequence ${name} on ${target.shard} ends at ${most}, and must pass ${floor}. Nothing is lost: raise its limit and run the same command, or add --abort.`,
    );
  };
  const giveUp = (): Error =>
    stalled(
      `open transactions on ${target.shard} held the sequence ${name}. Find them in pg_stat_activity.`,
      timeoutMs,
    );
  await restart(target.client, sequence, choose, { attemptMs: LOCK_MS, timeoutMs, giveUp });
}

/**
 * The sequences that no column owns, which the app calls by name. Their tenant is unknown, and a
 * gap harms no other.
 */
async function unownedOf({ source, target, tables }: Ends, warns: boolean): Promise<Copies[]> {
  const schemas = tables.flatMap(({ schema }) => schema ?? []);
  const find = (side: Side, condition: string): Promise<ListedSequence[]> =>
    sequencesOn(side, `${UNOWNED} AND ${condition}`, [
      source.config.schemaSearchPath === undefined,
      [side.home, ...schemas],
    ]);
  const [had, has] = [await find(source, 'true'), await find(target, 'true')];
  if (had.length === 0) return [];
  const readable = await find(source, `${ASCENDING} AND ${READABLE}`);
  const owned = await find(
    target,
    `${ASCENDING} AND ${READABLE} AND pg_has_role(s.relowner, 'USAGE')`,
  );

  const copies: Copies[] = [];
  const left: string[] = [];
  for (const { name, identity } of had) {
    const isNamed = (one: ListedSequence): boolean => one.name === name;
    if ((has.find(isNamed)?.identity ?? identity) === identity) continue;
    const [from, to] = [readable.find(isNamed), owned.find(isNamed)];
    if (from && to)
      copies.push({ source: await read(source, from), target: await read(target, to) });
    else left.push(name);
  }
  if (warns && left.length > 0) {
    warn(
      'CONNECTS_TO_MOVE_SEQUENCES',
      `The sequences ${listNames(left)} on ${target.shard} were not advanced, since they cycle, count down, or are another user's. If the tenant uses them, set them with setval.`,
    );
  }
  return copies;
}

async function fillersOn(side: Side, table: TenantTable): Promise<Map<string, ListedSequence>> {
  const fillers = new Map<string, ListedSequence>();
  const condition = `${ASCENDING} AND t.oid = $1::regclass`;
  for (const listed of await sequencesOn(side, condition, [nameOn(side, table)])) {
    const sequence = await read(side, listed);
    for (const { column } of listed.columns) fillers.set(column, sequence);
  }
  return fillers;
}

function sequencesOn(
  { client, config, identities, shard }: Side,
  condition: string,
  values: unknown[],
): Promise<ListedSequence[]> {
  return findSequences(client, identities.of(config)?.database ?? shard, condition, values);
}

/** The catalogue does not show where a sequence that has not been used since its restart will begin. */
async function read({ client }: Side, listed: ListedSequence): Promise<ListedSequence> {
  return listed.isUsed ? listed : { ...listed, last: await lastOf(client, listed.name) };
}

function larger(one: bigint, other: bigint): bigint {
  return one > other ? one : other;
}
