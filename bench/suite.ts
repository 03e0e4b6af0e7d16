import type { Server } from '../test/cluster';

/** What the process that does the work has used so far. */
export interface Usage {
  /** User and system time, in microseconds. */
  cpu: number;
  roundTrips: number;
  /** Resident bytes. */
  memory: number;
}

/** One operation of a workload. `n` counts up from 0 in each round. */
export interface Operation {
  (n: number): Promise<unknown>;
  /** For work that runs in another process than the caller's. */
  usage?(): Promise<Usage>;
  /** Which of them are slow on purpose, and so left out of the p99. */
  isSlow?(n: number): boolean;
  /** Callers start only at multiples of this, so that every contender gets the same load. */
  beatMs?: number;
}

export interface Setup {
  url: string;
  poolSize: number;
}

/** Opens one way of doing the work. It runs in a process of its own, which ends with the run. */
export type Contender<Workload extends string = string> = (
  setup: Setup,
) => Promise<Record<Workload, Operation>>;

/** Several contenders that do the same workloads on the same database. */
export interface Suite<Workload extends string = string> {
  workloads: readonly Workload[];
  /** Each should import what it alone needs, so that the others' processes never load it. */
  contenders: Record<string, Contender<Workload>>;
  /** The contender that the others are measured against. It also runs twice, as the control. */
  baseline: string;
  /** Added to each round trip to the server. */
  latencyMs?: number;
  /** In seconds, where the usual warm-up is more than it needs. */
  warmUp?: number;
  /** In seconds, for operations that are too long for the usual turn. */
  shortestTurn?: number;
  /** Whether a contender's process only sends requests to the measured one. */
  onlySendsLoad?: boolean;
  prepare(server: Server): Promise<unknown>;
  /** Undoes what a workload wrote, so that every contender finds the same tables. */
  reset(server: Server): Promise<unknown>;
}
