import type { Server } from '../test/cluster';

/** One operation of a workload. `n` counts up from 0 in each round. */
export interface Operation {
  (n: number): Promise<unknown>;
  /** The CPU time so far of the process that does the work, if that is not the caller's own. */
  cpuUsage?(): Promise<NodeJS.CpuUsage>;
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
  prepare(server: Server): Promise<unknown>;
  /** Undoes what a workload wrote, so that every contender finds the same tables. */
  reset(server: Server): Promise<unknown>;
}
