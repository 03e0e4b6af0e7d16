import type { Write } from './history';
import type { Tally } from './tally';

/** Sets what the clients were told against the ids that the primary holds in the end. */
export function auditWrites(writes: readonly Write[], stored: readonly number[], tally: Tally) {
  const copies = new Map<number, number>();
  for (const id of stored) copies.set(id, (copies.get(id) ?? 0) + 1);

  for (const { ids, outcome, origin } of writes) {
    const found = ids.map((id) => copies.get(id) ?? 0);
    const applied = found.some((count) => count > 0);
    if (found.some((count) => count > 1)) tally.offend('writes applied twice', origin);
    if (applied && found.includes(0)) tally.offend('transactions half applied', origin);
    if (outcome === 'acknowledged' && !applied) tally.offend('acknowledged writes missing', origin);
    if (outcome === 'refused' && applied) tally.offend('refused writes that were applied', origin);
    if (outcome === 'unknown' && applied) tally.observe('unknown writes that were applied');
  }
}
