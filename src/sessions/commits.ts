import { DETECTION_SECONDS } from '../pool/lag';
import type { ReplicaSet } from '../connections/replica-set';
import { batched } from '../connections/batch';
import type { Locate } from './session';
import { DatabaseUnavailableError } from '../errors';
import type { Statement } from '../sql/statement';
import { Borrower } from '../routing/borrower';
import type { Route } from '../routing/route';

const locators = new WeakMap<ReplicaSet, (route: Route) => ReturnType<Locate>>();

/** A position that is read after their commits serves all the sessions that wait for one. */
function locate(route: Route, mayBeUnflushed: boolean): ReturnType<Locate> {
  // The later position that this needs could keep the others from an idle replica for seconds.
  if (mayBeUnflushed) return Borrower.locateAlone(route, true);
  let ask = locators.get(route.home);
  if (!ask) locators.set(route.home, (ask = batched(Infinity, locateAll)));
  return ask(route);
}

async function locateAll(routes: Route[]): Promise<Awaited<ReturnType<Locate>>[]> {
  const position = await Borrower.locateAlone(routes[0] as Route, false);
  return routes.map(() => position);
}

/** A function that the lexer does not know may write, unless the server would refuse that. */
export function mayWrite({ write, opaque }: Statement, readOnly: boolean): boolean {
  return !readOnly && (write !== undefined || opaque);
}

/**
 * Tells sessions of a commit that has happened, or that may have. `changedSettings` says that
 * `synchronous_commit` may not be the database's usual one. A procedure `commitsByItself`, and may fail afterwards.
 */
export async function committing<T>(
  routes: readonly Route[],
  changedSettings: boolean,
  commit: Promise<T>,
  commitsByItself = false,
): Promise<T> {
  const tell = (isUncertain: boolean): void => tellSessions(routes, changedSettings, isUncertain);
  try {
    const result = await commit;
    tell(false);
    return result;
  } catch (error) {
    if (error instanceof DatabaseUnavailableError && error.outcomeUnknown) tell(true);
    else if (commitsByItself) tell(false);
    throw error;
  }
}

/** An uncertain write may show only later. */
export function tellSessions(
  routes: readonly Route[],
  changedSettings: boolean,
  isUncertain: boolean,
): void {
  for (const route of routes) {
    route.session?.wrote(route.home.first.server, {
      via: route.home,
      locate: (mayBeUnflushed) => locate(route, mayBeUnflushed),
      seconds: route.topology.longestLag + DETECTION_SECONDS,
      mayBeUnflushed: changedSettings,
      isUncertain,
    });
  }
}
