import { ACCEPTED } from '../../../isolation/acceptance';
import type { Verdict } from '../check';

/** One verdict that lists all findings of a kind, a line for each. Empty if there are no lines. */
export function listing(
  level: Verdict['level'],
  advice: string,
  lines: readonly string[],
): Verdict[] {
  if (lines.length === 0) return [];
  const head = `${advice} To keep one as it is, put '${ACCEPTED}' in its COMMENT.`;
  return [{ level, message: [head, ...lines].join('\n    ') }];
}
