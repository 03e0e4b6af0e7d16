/** Counts that a sound library may raise. */
export const OBSERVATIONS = [
  'reads',
  'reads of own writes',
  'reads sent again',
  'own reads refused with the writer down',
  'writes acknowledged',
  'writes refused',
  'writes of unknown outcome',
  'unknown writes that were applied',
] as const;

/** Counts that must stay at 0. */
export const OFFENCES = [
  'failed reads',
  'stale reads of own writes',
  'writes applied twice',
  'acknowledged writes missing',
  'refused writes that were applied',
  'transactions half applied',
  'writes failed with the writer up',
  'writes failed with another error',
  'stalls',
  'leaked connections',
  'databases that never rejoined',
] as const;

export type Observation = (typeof OBSERVATIONS)[number];
export type Offence = (typeof OFFENCES)[number];

export class Tally {
  /** What is being done to the servers, to file each offence under. */
  phase = 'the start';
  slowestReadMs = 0;
  /** From the end of a fault until a write succeeded. */
  slowestReturnMs = 0;
  readonly #counts = new Map<Observation | Offence, number>();
  readonly #causes = new Map<string, number>();

  observe(name: Observation): void {
    this.#counts.set(name, this.count(name) + 1);
  }

  offend(name: Offence, detail: string): void {
    const cause = `${name}, in ${this.phase}: ${detail}`;
    this.#counts.set(name, this.count(name) + 1);
    this.#causes.set(cause, (this.#causes.get(cause) ?? 0) + 1);
  }

  count(name: Observation | Offence): number {
    return this.#counts.get(name) ?? 0;
  }

  /** One line for each distinct offence. A sound run has none. */
  get causes(): string[] {
    return [...this.#causes].map(([cause, times]) => `${times} × ${cause}`);
  }
}
