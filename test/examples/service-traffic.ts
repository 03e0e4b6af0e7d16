import { seeded } from '../support/random';

/** Orders go through TypeORM, and notes through Prisma. */
export const RESOURCES = [
  { path: '/orders', field: 'item' },
  { path: '/notes', field: 'text' },
] as const;

/** How often each kind of visit is drawn. */
const SHARES = { list: 10, write: 3, 'write, then read': 5, 'other shard': 1, 'no such tenant': 1 };
type Kind = keyof typeof SHARES;

export interface Visit {
  kind: Kind;
  tenant: string;
  resource: (typeof RESOURCES)[number];
  /** Which of the two processes gets its first request. */
  app: 0 | 1;
  /** What it writes, which no other visit does. */
  text: string;
}

/** Visits that make exactly so many requests, and are the same for one seed. */
export function planVisits(seed: number, tenants: string[], requests: number): Visit[] {
  const random = seeded(seed);
  const kinds = Object.entries(SHARES).flatMap(([kind, share]) =>
    Array.from({ length: share }, () => kind as Kind),
  );
  const visits: Visit[] = [];
  for (let left = requests; left > 0;) {
    const kind = left === 1 ? 'list' : random.pick(kinds);
    const tenant = random.pick(tenants);
    const text = `${tenant} #${visits.length}`;
    visits.push({ kind, tenant, text, resource: random.pick(RESOURCES), app: random.pick([0, 1]) });
    left -= kind === 'write, then read' ? 2 : 1;
  }
  return visits;
}
