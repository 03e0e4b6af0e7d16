import { ConnectsToError, DatabaseUnavailableError, ReadOnlyError } from 'connects-to';
import type { Case } from './pairs-cases';

export type Role = Case['role'];
export type Outcome<T = unknown> = { value: T } | { error: unknown };

/** What the server that answered a read says of itself, and the caller's rows there. */
export interface Seen {
  readonly shard: string;
  readonly isReplica: boolean;
  readonly setting: string;
  readonly ids: readonly number[];
}

/** A committed row, with the setting that its INSERT saw. */
export interface Stored {
  readonly shard: string;
  readonly id: number;
  readonly setting: string;
}

/** A statement's name in a fault, its role, and whether the client or transaction under test sent it. */
export interface Step {
  readonly name: string;
  readonly role: Role;
  readonly isInside: boolean;
}

type Raises = 'never' | 'maybe' | 'always';

/** The row that every caller has on each server from the start, so that no read is empty. */
export const FIRST_ROW = 0;

/**
 * What one caller, with one session and one shard, is promised. The model is told the outcome of
 * each call, and collects a line in `faults` for each promise that is broken.
 */
export class Model {
  readonly faults: string[] = [];
  readonly #case: Case;
  readonly #shard: string;
  /** The committed rows, and the setting that each must hold. */
  readonly #committed = new Map<number, string>();
  /** Rows whose call raised with `outcomeUnknown`. */
  readonly #unknown = new Set<number>();
  /** The rows of the open transaction, and then those of each savepoint in it. */
  readonly #open: Map<number, string>[] = [];
  #setting = '';
  #isPinnedToReplica = false;
  /** A statement of the open transaction was refused, which may have ended the transaction. */
  #mayBeAborted = false;

  constructor(one: Case, shard: string) {
    this.#case = one;
    this.#shard = shard;
  }

  begin(): void {
    this.#open.push(new Map());
  }

  /** The innermost transaction or savepoint has ended. `thrown` is what its callback threw. */
  end(name: string, outcome: Outcome, thrown?: Error): void {
    const rows = this.#open.pop() ?? new Map<number, string>();
    const isAsked = thrown && 'error' in outcome && outcome.error === thrown;
    if (!isAsked) this.#judge(name, outcome, this.#mayBeAborted ? 'maybe' : 'never');
    if (thrown && !('error' in outcome)) this.faults.push(`${name} swallowed its callback's error`);
    for (const [id, setting] of rows) this.#record(id, setting, outcome, this.#open.at(-1));
    if (this.#open.length === 0) this.#mayBeAborted = false;
  }

  /** `lasts` is false for a setting that ends with its own statement. */
  set(outcome: Outcome, { setting, lasts }: { setting: string; lasts: boolean }): void {
    if (!this.#judge('the setting', outcome, 'never') || !lasts) return;
    this.#setting = setting;
    this.#isPinnedToReplica = this.#case.role === 'reading' && !this.#replicaLacksWrites;
  }

  read(step: Step, outcome: Outcome<Seen>): void {
    if (!this.#judge(step.name, outcome, this.#readRaises(step))) return;
    const { shard, isReplica, setting, ids } = outcome.value;
    const pending = step.isInside ? this.#open.flatMap((rows) => [...rows.keys()]) : [];
    this.#compare(`${step.name}: the shard`, shard, this.#shard);
    this.#compare(`${step.name}: the setting`, setting, this.#settingFor(step));
    this.#compare(
      `${step.name}: the rows`,
      sorted(ids.filter((id) => !this.#unknown.has(id))),
      sorted([FIRST_ROW, ...this.#committed.keys(), ...pending]),
    );
    const onReplica = this.#readsReplica(step);
    if (onReplica !== undefined) this.#compare(`${step.name}: on a replica`, isReplica, onReplica);
  }

  write(step: Step, id: number, outcome: Outcome): void {
    const isInTransaction = step.isInside && this.#open.length > 0;
    const isGuarded = step.role === 'reading' || (isInTransaction && this.#case.role === 'reading');
    const isPinned = step.isInside && this.#isPinnedToReplica;
    const mayRaise = isInTransaction && this.#mayBeAborted;

    if (isGuarded && !isPinned && !mayRaise) {
      if (!('error' in outcome) || !(outcome.error instanceof ReadOnlyError))
        this.faults.push(`${step.name} must raise ReadOnlyError: ${describe(outcome)}`);
    } else {
      const raises = isGuarded || isPinned ? 'always' : mayRaise ? 'maybe' : 'never';
      this.#judge(step.name, outcome, raises);
    }
    const transaction = isInTransaction ? this.#open.at(-1) : undefined;
    this.#record(id, this.#settingFor(step), outcome, transaction);
  }

  /** A call that writes several rows, of which the server refuses the last. */
  writeRefusedByServer(name: string, outcome: Outcome): void {
    if (!('error' in outcome) || !String(outcome.error).includes('id_is_not_negative'))
      this.faults.push(`${name} must raise the server's error: ${describe(outcome)}`);
  }

  /** `stored` is what the test's own connections found on every shard, once all had ended. */
  checkStored(stored: readonly Stored[]): void {
    const lines = (rows: readonly Stored[]) =>
      rows.map(({ shard, id, setting }) => `${shard}#${id} ${setting}`.trim()).toSorted();
    const isDecided = ({ shard, id }: Stored) => shard !== this.#shard || !this.#unknown.has(id);
    this.#compare(
      'the stored rows',
      lines(stored.filter(isDecided)),
      lines([...this.#committed].map(([id, setting]) => ({ shard: this.#shard, id, setting }))),
    );
  }

  get #replicaLacksWrites(): boolean {
    return this.#case.replica === 'paused' && this.#committed.size > 0;
  }

  #settingFor({ isInside }: Step): string {
    return isInside ? this.#setting : '';
  }

  #readRaises({ role, isInside }: Step): Raises {
    if (!isInside) return 'never';
    if (this.#isPinnedToReplica && this.#replicaLacksWrites) return 'always';
    if (this.#isPinnedToReplica && role === 'writing') {
      if (this.#open.length === 0) return 'always';
      // A transaction's read stays where it is, and a client's is refused. This one is both.
      if (this.#case.state === 'SET' && this.#case.adapter !== 'Prisma') return 'maybe';
    }
    return this.#mayBeAborted ? 'maybe' : 'never';
  }

  /** Whether a replica must answer, or must not. It is `undefined` where either may. */
  #readsReplica({ role, isInside }: Step): boolean | undefined {
    if (isInside && this.#setting) return this.#isPinnedToReplica;
    if (role === 'writing' || this.#replicaLacksWrites) return false;
    if (isInside && this.#open.length > 0) return role === 'auto' ? false : undefined;
    // A call to a function that may write counts as a write, which the paused replica lacks.
    const mayHaveWritten = this.#committed.size > 0 || this.#case.state === 'function';
    return mayHaveWritten ? undefined : true;
  }

  /** Says whether the call gave a value. Where a call may raise, it may raise only our errors. */
  #judge<T>(name: string, outcome: Outcome<T>, raises: Raises): outcome is { value: T } {
    if (!('error' in outcome)) {
      if (raises === 'always') this.faults.push(`${name} must raise, and did not`);
      return true;
    }
    if (raises === 'never') this.faults.push(`${name} must not raise: ${describe(outcome)}`);
    else if (!(outcome.error instanceof ConnectsToError))
      this.faults.push(`${name} raised an error that is not ours: ${describe(outcome)}`);
    // The write guard refuses a statement before it is sent, and the transaction goes on.
    if (this.#open.length > 0 && !(outcome.error instanceof ReadOnlyError))
      this.#mayBeAborted = true;
    return false;
  }

  #record(id: number, setting: string, outcome: Outcome, transaction?: Map<number, string>): void {
    if (!('error' in outcome)) (transaction ?? this.#committed).set(id, setting);
    else if (outcome.error instanceof DatabaseUnavailableError && outcome.error.outcomeUnknown)
      this.#unknown.add(id);
  }

  #compare(what: string, found: unknown, expected: unknown): void {
    const [a, b] = [found, expected].map((value) => JSON.stringify(value));
    if (a !== b) this.faults.push(`${what}: found ${a}, expected ${b}`);
  }
}

function sorted(ids: readonly number[]): number[] {
  return ids.toSorted((a, b) => a - b);
}

function describe(outcome: Outcome): string {
  if (!('error' in outcome)) return 'it succeeded';
  return String(outcome.error).replace(/\s+/g, ' ').slice(0, 300);
}
