import { median, quantile } from 'simple-statistics';
import { markdownTable } from './markdown-table';
import type { Sample } from './measure';

/** One round of one workload: each contender's sample, by name. */
export type Round = Record<string, Sample>;

/** A Markdown table. Ratios are taken within a round, where the machine's noise is shared. */
export function report(results: Map<string, Round[]>, baseline: string): string {
  const rows = [...results].flatMap(([workload, rounds]) => {
    const base = samplesOf(rounds, baseline);
    return Object.keys(rounds[0] ?? {})
      .toSorted()
      .map((name) => {
        const samples = samplesOf(rounds, name);
        const ratios = samples.map(({ perSecond }, i) => perSecond / (base[i]?.perSecond ?? NaN));
        const at = (share: number) => quantile(ratios, share).toFixed(2);
        return [
          workload,
          name,
          median(samples.map(({ perSecond }) => perSecond)).toFixed(0),
          name === baseline ? '' : `${at(0.5)}× (${at(0.25)}–${at(0.75)})`,
          `${median(samples.map(({ cpu }) => cpu)).toFixed(0)} µs`,
        ];
      });
  });
  const head = ['Workload', 'Contender', 'Per second', `Against ${baseline}`, 'CPU each'];
  return markdownTable(head, rows);
}

function samplesOf(rounds: Round[], name: string): Sample[] {
  return rounds.flatMap((round) => round[name] ?? []);
}
