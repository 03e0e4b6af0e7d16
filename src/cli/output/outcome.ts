import type { Outcome } from '../call';

/** For a command that is not run on each database. `details` may say that it is not `ok`. */
export function outcome(details: object, ...lines: string[]): Outcome {
  return { report: { ok: true, databases: [], ...details }, lines: () => lines };
}
