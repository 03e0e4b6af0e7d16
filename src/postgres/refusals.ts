import type { DatabaseConfig } from '../config/database-config';
import { loginOf } from './login';
import { hasSqlState, SQLSTATE } from './sqlstate';

/** The functions are not there, not allowed, not supported, or not usable in the server's state. */
const REFUSALS = [
  SQLSTATE.undefinedFunction,
  SQLSTATE.insufficientPrivilege,
  SQLSTATE.featureNotSupported,
  SQLSTATE.objectNotInPrerequisiteState,
];

/** Each refusal is an error in the server's log, but a privilege may be granted later. */
const RETRY_MS = 60_000;

/** Undefined if the server refuses a function that the query calls. */
export function unlessRefused<T>(answer: Promise<T>): Promise<T | undefined> {
  return answer.catch((error: Error) => {
    if (hasSqlState(error, ...REFUSALS)) return undefined;
    throw error;
  });
}

/**
 * For a query with several variants, best first: how many of them each login was lately refused.
 */
export class Refusals {
  readonly #byLogin = new Map<string, { count: number; until: number }>();

  count(config: DatabaseConfig): number {
    if (this.#byLogin.size === 0) return 0;
    const known = this.#byLogin.get(loginOf(config));
    return known && performance.now() < known.until ? known.count : 0;
  }

  note(config: DatabaseConfig, count: number): void {
    const now = performance.now();
    const login = loginOf(config);
    this.#byLogin.delete(login);
    this.#byLogin.set(login, { count, until: now + RETRY_MS });
    for (const [oldest, { until }] of this.#byLogin) {
      if (until > now) break;
      this.#byLogin.delete(oldest);
    }
  }
}
