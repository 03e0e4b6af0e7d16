import type { Pool } from '../pool/pool';
import type { Route } from '../routing/route';

/** A connection that has state, and the route on which that was set. */
export interface Stateful {
  readonly route: Route;
  readonly pool: Pool;
}

/** How such a connection stands to a later statement. */
export type Affinity =
  /** The statement is for another database, to which the state means nothing. */
  | 'apart'
  | 'serves'
  /** The statement is for the same rows, but as another user, or where a reload or a move has put them. */
  | 'conflicts';

const STANDARD_ROLES = new Set(['writing', 'reading', 'auto']);

export function affinityOf({ route: before, pool }: Stateful, route: Route): Affinity {
  const wanted = route.databases.first;
  const isSameShard = before.manager === route.manager && before.shard === route.shard;
  if (!isSameShard && before.writer.first.location !== route.writer.first.location) {
    const hasMoved =
      before.manager === route.manager && route.keys?.some((key) => before.keys?.includes(key));
    return hasMoved ? 'conflicts' : 'apart';
  }
  const [own, other] = [pool.config.address, wanted.config.address];
  const isSameWriter = before.writer.first.database === route.writer.first.database;
  // A custom role may name any database, such as a warehouse.
  const isCustom =
    before.role !== route.role &&
    !(STANDARD_ROLES.has(before.role) && STANDARD_ROLES.has(route.role));
  if (isCustom && (!isSameWriter || own.database !== other.database)) return 'apart';
  return isSameWriter && own.user === other.user ? 'serves' : 'conflicts';
}

/** Whether a route's writer would run a statement as its replicas do. */
export function writerCanStandIn({ databases, writer }: Route): boolean {
  const [one, other] = [databases.first.config.address, writer.first.config.address];
  return one.user === other.user && one.database === other.database;
}
