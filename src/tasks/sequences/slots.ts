import { ConfigurationError } from '../../errors';
import { groupBy } from '../../group-by';
import { slotOf, type ListedSequence, type Sequence } from './sequences';

/** Every database's copy of one sequence. */
export type Copies = readonly Sequence[];

export const DEFAULT_STRIDE = 64;
const FEWEST_IDS_LEFT = 1000n;

export function identitiesOf(sequences: readonly ListedSequence[]): Set<string> {
  return new Set(sequences.map(({ identity }) => identity));
}

export function highestOf(copies: Copies): bigint {
  return copies.reduce((most, { highest }) => (highest > most ? highest : most), 0n);
}

/**
 * The slot of each copy, by its identity: its ids modulo the stride. Slots are stored nowhere but
 * in the sequences. If a dump or a clone has put two in one slot, the one that is further ahead
 * keeps it. `unfinished` has the copies of tenants that are being created. They yield to the rest,
 * and the one that is among `copies` also yields to those that are not, which nothing else may alter.
 */
export function assignSlots(
  copies: Copies,
  stride: bigint,
  unfinished: readonly ListedSequence[],
): Map<string, bigint> {
  const [ours, building] = [identitiesOf(copies), identitiesOf(unfinished)];
  const slots = new Map<string, bigint>();
  const taken = new Set<bigint>();
  const take = ({ identity }: ListedSequence, slot: bigint): void => {
    slots.set(identity, slot);
    taken.add(slot);
  };
  const claimants = [
    ...copies
      .filter(({ identity }) => !building.has(identity))
      .sort((a, b) => Number(b.last - a.last) || Number(b.isUsed) - Number(a.isUsed)),
    ...unfinished.filter(({ identity }) => !ours.has(identity)),
    ...copies.filter(({ identity }) => building.has(identity)),
  ];
  for (const copy of claimants.filter(({ increment }) => increment === stride)) {
    if (!taken.has(slotOf(copy.last, stride))) take(copy, slotOf(copy.last, stride));
  }
  const homeless = copies.filter(({ identity }) => !slots.has(identity));
  if (taken.size + homeless.length > stride) {
    throw new ConfigurationError(
      `A stride of ${stride} has no room for ${taken.size + homeless.length} databases. Give a larger --stride.`,
    );
  }
  let free = 1n;
  for (const copy of homeless) {
    while (taken.has(slotOf(free, stride))) free++;
    take(copy, slotOf(free, stride));
  }
  return slots;
}

/** Whether no two of them can give the same number. */
export function areApart(copies: readonly Pick<Sequence, 'increment' | 'last'>[]): boolean {
  const steps = new Set(copies.map(({ increment }) => increment));
  const slots = new Set(copies.map(({ increment, last }) => slotOf(last, increment)));
  return steps.size <= 1 && slots.size === copies.length;
}

/**
 * Whether the sequence has the settings that interleaving gives it. A dump preserves them, as does
 * a database loaded from one.
 */
export function looksInterleaved({ increment, start, least }: ListedSequence): boolean {
  return increment > 1n && start > least;
}

export function isStrideInUse(sequences: readonly ListedSequence[], stride: bigint): boolean {
  return sequences.some((one) => looksInterleaved(one) && one.increment === stride);
}

/**
 * The stride that a group was interleaved with, if it was. A sequence may have a step of its own,
 * so any but the default counts only where two databases start in different slots.
 */
export function strideOf(sequences: readonly ListedSequence[]): bigint | undefined {
  const marked = sequences.filter(looksInterleaved);
  const starts = new Map<string, bigint>();
  for (const { name, increment, start } of marked) {
    const [id, slot] = [`${increment} ${name}`, slotOf(start, increment)];
    if ((starts.get(id) ?? slot) !== slot) return increment;
    starts.set(id, slot);
  }
  return marked.find(({ increment }) => increment === BigInt(DEFAULT_STRIDE))?.increment;
}

/** Each sequence's copies, by its name. Entries that reach one sequence give one copy. */
export function copiesByName<One extends ListedSequence>(all: readonly One[]): Map<string, One[]> {
  const distinct = new Map(all.map((one) => [`${one.identity} ${one.name}`, one]));
  return groupBy([...distinct.values()], ({ name }) => name);
}

export function hasRoom(most: bigint, highest: bigint, stride: bigint): boolean {
  return (most - highest) / stride >= FEWEST_IDS_LEFT;
}

/** Whether an earlier run finished with it in that slot, and nothing has disturbed that. */
export function isSettled(copy: Sequence, stride: bigint, slot: bigint): boolean {
  const { increment, start, least, last } = copy;
  const isInSlot = slotOf(start, stride) === slot && slotOf(last, stride) === slot;
  return increment === stride && start > least && last >= start && isInSlot;
}

export function checkRoom(copies: Copies, stride: bigint, isStrideGiven: boolean): void {
  const highest = highestOf(copies);
  for (const { name, increment, most } of copies) {
    if (!isStrideGiven && increment !== 1n && increment !== stride) {
      throw new ConfigurationError(
        `The sequence ${name} steps by ${increment}. Give --stride ${increment} to keep that, another to change it, or --skip ${name}.`,
      );
    }
    if (!hasRoom(most, highest, stride)) {
      throw new ConfigurationError(
        `With a stride of ${stride}, the sequence ${name} would have under ${FEWEST_IDS_LEFT} ids left. Make it and its column bigint, give a smaller --stride, or --skip ${name}.`,
      );
    }
  }
}
