import { warn } from '../config/warning';
import { hasTenants } from '../connections/class-tables';
import type { Rehearsing, RoleManager } from '../connections/role-manager';
import type { ConnectsToError } from '../errors';
import { channels } from '../pool/events';
import { CallSite, currentLine } from './call-site';
import { isSameDatabase, type Route } from './route';

/**
 * Two routes lead to two databases (`really`), or to one that a split would separate (`rehearsed`).
 */
export type Apart = 'really' | 'rehearsed';

/**
 * Bounds the call sites that are remembered, since code that is generated at run time has unlimited
 * ones.
 */
const MOST_PLACES = 10_000;

const reported = new WeakMap<Rehearsing, Set<string>>();

/** Whether work must not span two routes. Undefined if it may. */
export function apartness(one: Route, other: Route): Apart | undefined {
  if (!isSameDatabase(one, other)) return 'really';
  const [near, far] = [one.side, other.side];
  if (!near || !far) return undefined;
  const differ = (part: 'shard' | 'key'): boolean =>
    near[part] !== undefined && far[part] !== undefined && near[part] !== far[part];
  return wouldPart(near.manager, far.manager) || differ('shard') || differ('key')
    ? 'rehearsed'
    : undefined;
}

/**
 * Whether a split separates two classes on every shard. For where there is no route yet, under a
 * rehearsal.
 */
export function wouldPart(one: RoleManager, other: RoleManager): boolean {
  return hasTenants(one) !== hasTenants(other);
}

/**
 * Refuses work that spans a split. It returns only under `rehearsal: 'warn'`, for what is only
 * rehearsed: the caller then does the work as with no rehearsal. A call site is reported once,
 * however many checks it fails.
 */
export function refuse(topology: Rehearsing, apart: Apart, error: ConnectsToError): void {
  if (apart === 'really') throw error;
  error.message = `After a split, this would fail. ${error.message}`;
  if (topology.rehearsal !== 'warn') throw error;

  const { file, line, column } = currentLine() ?? {};
  const place = file ? `${file}:${line}` : undefined;
  const known = reported.get(topology) ?? new Set<string>();
  reported.set(topology, known);
  const site = place ? `${place}:${column}` : error.message;
  if (known.has(site) || known.size >= MOST_PLACES) return;
  known.add(site);
  const last = known.size === MOST_PLACES ? ' No further places will be reported.' : '';
  warn('CONNECTS_TO_REHEARSAL', `${place ?? 'At an unknown place'}: ${error.message}${last}`);
  channels.rehearsal.publish({ file, line, error });
}

/** Where the app is calling from, if a report may need it. Take it before the first wait, and `run` the work in it. */
export function callSiteFor({ rehearsal }: Rehearsing): CallSite | undefined {
  return rehearsal === 'warn' ? new CallSite() : undefined;
}
