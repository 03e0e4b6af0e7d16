import { setTimeout as delay } from 'node:timers/promises';
import { warn } from '../../config/warning';
import { listNames } from '../../errors';
import { hasTable } from '../../postgres/own-tables';
import { hasSqlState, SQLSTATE } from '../../postgres/sqlstate';
import { askSystem } from '../../postgres/wal';
import { objectName, stalled, type Move } from './move';
import { recordArrival } from './receipts';
import type { Side } from './side';

type Named = Pick<Move, 'id' | 'timeoutMs'>;

/** The names of the slots of the workers that copy tables, which a subscription may leave behind. */
export interface CopySlots {
  readonly pattern: string;
  /** Without the target's identifier, such a slot could be that of another server's subscription. */
  readonly areOwn: boolean;
}

/** The copy slots of any subscription. */
export const ANY_COPY_SLOTS: CopySlots = {
  pattern: '^pg_[0-9]+_sync_[0-9]+_[0-9]+$',
  areOwn: false,
};

const POLL_MS = 50;

/**
 * Ends replication after the switch. Once it returns, no change from the source reaches the target.
 */
export async function unsubscribe(move: Move): Promise<void> {
  await dropPublication(move, move.source, await dropSubscription(move, move.target));
  await recordArrival(move);
}

/** The target's half, which needs no source. It removes whatever is there. */
export async function dropSubscription(move: Named, target: Side): Promise<CopySlots | undefined> {
  const name = objectName(move);
  const [found] = await target.ask(
    `SELECT s.oid::text FROM pg_subscription s JOIN pg_database d ON d.oid = subdbid
      WHERE subname = $1 AND datname = current_database()`,
    [name],
  );
  const system = found && (await askSystem(target.ask));
  if (found) {
    // Detached from its slot, the subscription can be dropped even if the slot is missing or the
    // source is unreachable.
    for (const change of ['DISABLE', 'SET (slot_name = NONE)'])
      await target.ask(`ALTER SUBSCRIPTION ${name} ${change}`);
    await target.ask(`DROP SUBSCRIPTION ${name}`);
  }
  await dropMarker(move, target);
  if (!found) return undefined;
  const pattern = `^pg_${String(found.oid)}_sync_[0-9]+_${system || '[0-9]+'}$`;
  return { pattern, areOwn: Boolean(system) };
}

/** The source's half, which needs no target. It removes whatever is there. */
export async function dropPublication(
  move: Named,
  source: Side,
  copySlots?: CopySlots,
): Promise<void> {
  const name = objectName(move);
  await dropSlots(move, source, copySlots?.areOwn ? copySlots.pattern : null);
  if (copySlots && !copySlots.areOwn) await warnOfSlots(source, copySlots.pattern);
  await source.ask(`DROP PUBLICATION IF EXISTS ${name}`);
  await dropMarker(move, source);
}

async function dropSlots(move: Named, { ask }: Side, pattern: string | null): Promise<void> {
  const name = objectName(move);
  const onEach = (call: string, ...passing: string[]): Promise<boolean> =>
    ask(`SELECT ${call} FROM pg_replication_slots WHERE slot_name = $1 OR slot_name ~ $2`, [
      name,
      pattern,
    ]).then(
      () => true,
      (error: Error) => (hasSqlState(error, ...passing) ? false : Promise.reject(error)),
    );
  const deadline = performance.now() + move.timeoutMs;
  while (
    !(await onEach(
      'pg_drop_replication_slot(slot_name)',
      SQLSTATE.objectInUse,
      SQLSTATE.undefinedObject,
    ))
  ) {
    if (performance.now() > deadline)
      throw stalled(`the slot ${name} stayed in use.`, move.timeoutMs);
    // The sender to a target that has died holds its slot until wal_sender_timeout.
    await onEach('pg_terminate_backend(active_pid)', SQLSTATE.insufficientPrivilege);
    await delay(POLL_MS);
  }
}

async function dropMarker({ id }: Named, { ask }: Side): Promise<void> {
  if (await hasTable(ask, 'markers'))
    await ask('DELETE FROM connects_to.markers WHERE move = $1', [id]);
}

async function warnOfSlots(source: Side, pattern: string): Promise<void> {
  const slots = await source.ask(
    'SELECT slot_name FROM pg_replication_slots WHERE slot_name ~ $1 AND database = current_database()',
    [pattern],
  );
  if (slots.length === 0) return;
  warn(
    'CONNECTS_TO_MOVE_SLOTS',
    `This move may have left the slots ${listNames(slots.map(({ slot_name }) => String(slot_name)))} on ${source.shard}, which keep its WAL. Unless another subscription is copying from there, drop them with pg_drop_replication_slot.`,
  );
}
