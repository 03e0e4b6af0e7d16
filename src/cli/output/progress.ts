import type { DatabaseResult } from '../../tasks/task';
import { startBar } from './bar';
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
  const bar = silent ? undefined : startBar(title);
  let failed = 0;
  return {
    advance(result, done, total): void {
      if (!result.ok) failed++;
      bar?.setTotal(total);
      bar?.update(done, { count: `${done}/${total}${failed > 0 ? `, ${failed} failed` : ''}` });
      if (silent || bar || !describe || total === 1) return;
      const words = result.ok
        ? describe(result as DatabaseResult<Details>)
        : `failed: ${result.error?.split('\n')[0]}`;
      process.stderr.write(`[${done}/${total}] ${result.name}: ${words}\n`);
    },
    stop: (): void => bar?.stop(),
  };
}
