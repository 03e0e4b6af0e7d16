import type { SingleBar } from 'cli-progress';
import type { DatabaseResult } from '../../tasks/task';
import type { Describe } from './summary';

export interface Progress {
  readonly advance: (result: DatabaseResult, done: number, total: number) => void;
  readonly stop: () => void;
}

/** On stderr: a bar on a terminal, and elsewhere a line for each database that `describe` words. */
export function startProgress<Details extends object>(
  title: string,
  { silent, describe }: { silent: boolean; describe: Describe<Details> | undefined },
): Progress {
  if (!silent && showsBars()) return bar(title);
  return {
    advance(result, done, total): void {
      if (silent || !describe || total === 1) return;
      const words = result.ok
        ? describe(result as DatabaseResult<Details>)
        : `failed: ${result.error?.split('\n')[0]}`;
      process.stderr.write(`[${done}/${total}] ${result.name}: ${words}\n`);
    },
    stop(): void {},
  };
}

export function showsBars(): boolean {
  const { CI, TERM } = process.env;
  return process.stderr.isTTY && !CI && TERM !== 'dumb';
}

/** It shows its payload's `count` at its end. */
export function startBar(title: string): SingleBar {
  const { SingleBar: Bar, Presets } = require('cli-progress') as typeof import('cli-progress');
  const format = `${title} {bar} {count}`;
  // With `linewrap` off it would change the terminal's mode, and a kill would leave it so.
  const options = { format, barsize: 30, clearOnComplete: true, linewrap: true };
  const shown: SingleBar = new Bar(options, Presets.shades_classic);
  // The total is known only with the first report.
  shown.start(1, 0, { count: '' });
  return shown;
}

function bar(title: string): Progress {
  const shown = startBar(title);
  let failed = 0;
  return {
    advance({ ok }, done, total): void {
      if (!ok) failed++;
      shown.setTotal(total);
      shown.update(done, { count: `${done}/${total}${failed > 0 ? `, ${failed} failed` : ''}` });
    },
    stop: (): void => shown.stop(),
  };
}
