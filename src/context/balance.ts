/** A database that is up and in the rotation. */
export interface Candidate {
  readonly name: string;
  readonly weight: number;
  /** Statements that it is running, or that wait for it. */
  readonly outstanding: number;
  /** A moving average over its server's statements and probes. */
  readonly latencyMs: number;
  readonly lagSeconds: number | undefined;
}

/** How to choose among a role's databases. A function returns one of those that it is given. */
export type Balance =
  'adaptive' | 'round-robin' | ((candidates: readonly Candidate[]) => Candidate);
