import { tenantLock } from '../../../directory/store/tables';
import { listNames, quoteName } from '../../../errors';
import type { Ask } from '../../../postgres/request';
import { LOCKS } from '../../../postgres/own-tables';
import { askOn } from '../../admin/client';
import { moverLock } from '../../moves/side';
import { objectName, type MoveRecord } from '../../moves/move';
import { unfinishedMove } from '../../moves/refusals';
import { ANY_COPY_SLOTS } from '../../moves/unsubscribe';
import type { Check, Verdict } from './check';

type IsHeld = (lock: readonly [number, number]) => boolean;

interface Fence {
  readonly key: string;
  readonly shard: string;
  readonly move: string;
  readonly state: string;
}

/**
 * Reports interrupted moves: in a directory from their records, and on a shard from the objects
 * that they left.
 */
export const movesCheck: Check = {
  name: 'moves',
  prepare: () => async (client, config) => {
    if (config.replica) return undefined;
    const ask = askOn(client);
    // The locks are read before and after, so that a move that begins or ends meanwhile does not
    // look interrupted.
    const before = await heldLocks(ask);
    const moves = await readable<MoveRecord>(
      ask,
      'moves',
      "ended_at IS NULL AND step NOT IN ('moved', 'cleanup') ORDER BY started_at",
    );
    const fences = await readable<Fence>(ask, 'fences', "state <> 'gone' ORDER BY key");
    const slots = await ask(
      `SELECT slot_name::text AS name FROM pg_replication_slots WHERE database = current_database()
          AND (starts_with(slot_name, $1) OR (slot_name ~ $2 AND NOT active)) ORDER BY 1`,
      [objectName({ id: '' }), ANY_COPY_SLOTS.pattern],
    );
    const held = new Set([...before, ...(await heldLocks(ask))]);
    const isHeld: IsHeld = (lock) => held.has(lock.join());
    const names = slots.map(({ name }) => name as string);
    const faults = [
      ...moves.filter(({ kind, key }) => !isHeld(tenantLock(kind, key))).map(recordFault),
      ...shardFaults(fences, names, isHeld),
    ];
    if (faults.length === 0) return undefined;
    const level = faults.some((fault) => fault.level === 'error') ? 'error' : 'warning';
    return { level, message: faults.map(({ message }) => message).join(' ') };
  },
};

function recordFault(move: MoveRecord): Verdict {
  const { key, target, step } = move;
  const message =
    step === 'aborted'
      ? `An aborted move of ${quoteName(key)} has left its copy on ${target}. Run tenants:cleanup, with --forget ${target} if that is lost.`
      : unfinishedMove(move).message;
  return { level: 'warning', message };
}

function shardFaults(
  fences: readonly Fence[],
  slots: readonly string[],
  isHeld: IsHeld,
): Verdict[] {
  const cutOff = fences.filter(({ shard, key }) => !isHeld(moverLock(shard, key)));
  const faults = cutOff.map(({ key, move, state }): Verdict => {
    const slot = objectName({ id: move });
    const harms = [
      state === 'closed' ? 'Its writes are refused here.' : 'Migrations are refused here.',
      ...(slots.includes(slot) ? [`Its slot ${slot} keeps this server's WAL.`] : []),
    ];
    return {
      level: state === 'closed' ? 'error' : 'warning',
      message: `A move of ${quoteName(key)} is unfinished. ${harms.join(' ')} Run its tenants:move again, or with --abort.`,
    };
  });
  // While a move is running, table-sync slots are not reported, since one may be idle between two
  // uses.
  const strays = slots
    .filter((slot) => !fences.some(({ move }) => slot === objectName({ id: move })))
    .filter((slot) => cutOff.length === fences.length || slot.startsWith(objectName({ id: '' })));
  if (strays.length === 0) return faults;
  const message = `The slots ${listNames(strays)} keep this server's WAL, and no move is using them. Unless another subscription is, drop them with pg_drop_replication_slot.`;
  return [...faults, { level: 'warning', message }];
}

async function heldLocks(ask: Ask): Promise<string[]> {
  const rows = await ask(
    `SELECT classid || ',' || objid AS lock FROM pg_locks JOIN pg_database d ON d.oid = database
      WHERE locktype = 'advisory' AND classid IN (${LOCKS.tenant}, ${LOCKS.mover}) AND datname = current_database()`,
  );
  return rows.map(({ lock }) => lock as string);
}

/** No rows if the table is missing, or closed to this user. */
async function readable<Row>(ask: Ask, table: string, condition: string): Promise<Row[]> {
  const [found] = await ask(
    `SELECT FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace WHERE nspname = 'connects_to' AND relname = $1
        AND has_schema_privilege(n.oid, 'USAGE') AND has_table_privilege(c.oid, 'SELECT')`,
    [table],
  );
  return found
    ? ((await ask(`SELECT * FROM connects_to.${table} WHERE ${condition}`)) as Row[])
    : [];
}
