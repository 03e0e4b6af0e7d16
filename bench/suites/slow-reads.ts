import type { Operation, Suite } from '../suite';
import { forEachClient } from './clients';
import { prepare, reset } from './shop-tables';
import type { Operations } from './ways';

const isSlow = (n: number): boolean => n % 100 === 99;

const mixed = (shop: Operations): Operation =>
  Object.assign((n: number) => shop[isSlow(n) ? 'slow read' : 'read by key'](n), { isSlow });

/**
 * Reads by key, with one read in a hundred that takes 100 ms. Flat out, the slow ones fill the pool,
 * and a faster client only reaches that wait sooner. 64 callers in bursts leave half of it free.
 */
export const suite: Suite = {
  ...forEachClient({
    read: mixed,
    burst: (shop) => Object.assign(mixed(shop), { beatMs: 12 }),
  }),
  shortestTurn: 0.5,
  warmUp: 2,
  prepare,
  reset,
};
