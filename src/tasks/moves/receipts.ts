import type { Ask } from '../../postgres/request';
import { hasTable, installTables, type OwnTables } from '../../postgres/own-tables';
import { inTransaction } from '../admin/client';
import { triggersOf } from './fence';
import type { Move, MoveRecord } from './move';
import type { Side } from './side';
import { nameOn, rowsOn } from './tenant-tables';

type Tenant = Pick<MoveRecord, 'kind' | 'key' | 'tables'>;

export interface Fence {
  readonly move: string;
  readonly state: string;
}

/**
 * A shard's record that a tenant has moved to it. It is stored with the rows, so a restore rolls
 * both back.
 */
export interface Receipt {
  /** The moves whose leftovers the rows on this shard have replaced. */
  readonly moves: readonly string[];
  /** The move that took the tenant away again. Null if that move predates receipts. */
  readonly leftBy: string | null;
  /** False once a table has been dropped, truncated or rewritten. */
  readonly hasSameFiles: boolean;
}

const RECEIPTS: OwnTables = {
  name: 'receipt',
  steps: [
    `CREATE TABLE connects_to.receipts (
       kind text NOT NULL,
       key text COLLATE "C" NOT NULL,
       shard text COLLATE "C" NOT NULL,
       moves text[] NOT NULL DEFAULT '{}',
       files oid[] NOT NULL DEFAULT '{}',
       left_by text,
       PRIMARY KEY (kind, key, shard)
     );
     GRANT SELECT ON connects_to.receipts TO PUBLIC`,
  ],
};

const FILES = 'SELECT coalesce(nullif(relfilenode, 0), oid) FROM pg_class';
const OWN_ROW = '(kind, key, shard) = ($1, $2, $3)';

export async function fenceOn(
  { ask, shard }: Side,
  { kind, key }: Tenant,
): Promise<Fence | undefined> {
  if (!(await hasTable(ask, 'fences'))) return undefined;
  const sql = `SELECT move, state FROM connects_to.fences WHERE ${OWN_ROW}`;
  return (await ask(sql, [kind, key, shard]))[0] as Fence | undefined;
}

export async function receiptOn(
  { ask, shard }: Side,
  { kind, key }: Tenant,
): Promise<Receipt | undefined> {
  if (!(await hasTable(ask, 'receipts'))) return undefined;
  const sql = `SELECT moves, left_by AS "leftBy", files <@ ARRAY(${FILES}) AS "hasSameFiles"
                 FROM connects_to.receipts WHERE ${OWN_ROW}`;
  return (await ask(sql, [kind, key, shard]))[0] as Receipt | undefined;
}

/**
 * Whether the tenant has rows in the tables that still have their recorded names. Child tables are
 * skipped, since their rows need a parent.
 */
export async function hasRows(side: Side, { tables, key }: Tenant): Promise<boolean> {
  const present = `SELECT FROM pg_attribute
    WHERE attrelid = to_regclass($1) AND attname = coalesce($2, attname) LIMIT 1`;
  for (const table of tables.filter(({ through }) => !through)) {
    if (!(await side.ask(present, [nameOn(side, table), table.column]))[0]) continue;
    if ((await side.ask(`SELECT FROM ${rowsOn(side, table, key)} LIMIT 1`))[0]) return true;
  }
  return false;
}

/**
 * Writes the target's receipt, after the switch and while both fences exist. A target that has lost
 * the end of the move gets none.
 */
export async function recordArrival(move: Move): Promise<void> {
  const { id, kind, key, source, target } = move;
  if ((await fenceOn(source, move))?.state === 'gone') return;
  if (await hasWholeCopy(move)) await writeReceipt(move, target, await replacedOn(source, move));
  await changing(source, (ask) =>
    ask(
      `INSERT INTO connects_to.receipts (kind, key, shard, left_by) VALUES ($1, $2, $3, $4)
           ON CONFLICT (kind, key, shard) DO UPDATE SET left_by = $4`,
      [kind, key, source.shard, id],
    ),
  );
}

/**
 * Writes a receipt on the shard that keeps the tenant, so that the other shard's rows count as
 * replaced.
 */
export async function recordStay(move: Tenant & Pick<Move, 'id'>, side: Side): Promise<void> {
  await writeReceipt(move, side, await replacedOn(side, move));
}

/** Whether the target is as the switch left it. Version 1 of the fence stayed `arriving`, with no triggers. */
export async function hasWholeCopy(move: Tenant & Pick<Move, 'id' | 'target'>): Promise<boolean> {
  const fence = await fenceOn(move.target, move);
  if (fence?.move !== move.id) return false;
  if (fence.state !== 'arriving') return fence.state === 'open';
  return (await triggersOf(move, move.target)).length === 0;
}

/**
 * The earlier moves whose leftovers this shard's rows replace. A shard that was emptied replaces
 * none, even if the tenant moves on from it.
 */
async function replacedOn(side: Side, tenant: Tenant): Promise<readonly string[]> {
  const receipt = await receiptOn(side, tenant);
  return receipt && (receipt.hasSameFiles || (await hasRows(side, tenant))) ? receipt.moves : [];
}

async function writeReceipt(
  { id, kind, key, tables }: Tenant & Pick<Move, 'id'>,
  side: Side,
  earlier: readonly string[],
): Promise<void> {
  const names = tables.map((table) => nameOn(side, table));
  await changing(side, (ask) =>
    ask(
      `INSERT INTO connects_to.receipts
       VALUES ($1, $2, $3, $4, ARRAY(${FILES} WHERE oid IN (SELECT to_regclass(unnest($5::text[])))))
           ON CONFLICT (kind, key, shard) DO UPDATE SET moves = $4, files = excluded.files, left_by = NULL`,
      [kind, key, side.shard, [...new Set([...earlier, id])], names],
    ),
  );
}

function changing(
  { client, config }: Side,
  work: (ask: Ask) => Promise<unknown>,
): Promise<unknown> {
  return inTransaction(client, async (ask) => {
    await installTables(ask, RECEIPTS, config.name);
    return await work(ask);
  });
}
