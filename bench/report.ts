import { median, quantile } from 'simple-statistics';
import { markdownTable } from './markdown-table';
import type { Sample } from './measure';

/** One round of one workload: each contender's sample, by name. */
export type Round = Record<string, Sample>;

/** One contender's medians on one workload. */
export interface Result extends Sample {
  workload: string;
  contender: string;
  /** The quartiles of its throughput against the baseline's. The baseline has none. */
  ratios: number[] | undefined;
}

/** Ratios are taken within a round, where the machine's noise is shared. */
export function summarize(results: Map<string, Round[]>, baseline: string): Result[] {
  return [...results].flatMap(([workload, rounds]) => {
    const base = samplesOf(rounds, baseline);
    return Object.keys(rounds[0] ?? {})
      .toSorted()
      .map((contender) => {
        const samples = samplesOf(rounds, contender);
        const ratios = samples.map(({ perSecond }, i) => perSecond / (base[i]?.perSecond ?? NaN));
        const usual = (field: keyof Sample) => median(samples.map((sample) => sample[field]));
        return {
          workload,
          contender,
          ratios: contender === baseline ? undefined : quantile(ratios, [0.25, 0.5, 0.75]),
          perSecond: usual('perSecond'),
          p99Ms: usual('p99Ms'),
          cpu: usual('cpu'),
          roundTrips: usual('roundTrips'),
          memory: usual('memory'),
        };
      });
  });
}

export function report(results: readonly Result[], baseline: string): string {
  const rows = results.map(({ workload, contender, ratios, ...sample }) => {
    const [low, middle, high] = ratios?.map((ratio) => ratio.toFixed(2)) ?? [];
    return [
      workload,
      contender,
      sample.perSecond.toFixed(0),
      ratios ? `${middle}× (${low}–${high})` : '',
      `${sample.p99Ms.toFixed(1)} ms`,
      `${sample.cpu.toFixed(0)} µs`,
      sample.roundTrips.toFixed(1),
      `${(sample.memory / 2 ** 20).toFixed(0)} MB`,
    ];
  });
  const head = [
    'Workload',
    'Contender',
    'Per second',
    `Against ${baseline}`,
    'p99',
    'CPU each',
    'Round trips',
    'Resident',
  ];
  return markdownTable(head, rows);
}

function samplesOf(rounds: Round[], name: string): Sample[] {
  return rounds.flatMap((round) => round[name] ?? []);
}
