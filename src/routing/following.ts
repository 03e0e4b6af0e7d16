import { setTimeout as delay } from 'node:timers/promises';
import type { QueryResult } from 'pg';
import type { Copies } from '../connections/copies';
import { NOTICE_MS, type Standing } from '../connections/moves';
import type { DirectoryLink } from '../connections/role-manager';
import type { Frame } from '../context/frame';
import { resolving } from '../context/unresolved';
import { listNames, quoteName, TenantMovedError } from '../errors';
import type { Request } from '../postgres/request';
import type { Route } from './route';
import type { Transaction } from '../transactions/transaction';

/** A statement for keys that may move, and the means to route it anew. */
export interface Follower {
  readonly request: Request;
  readonly reroute: () => Route;
  readonly send: (route: Route) => Promise<QueryResult>;
  readonly transaction?: Transaction | undefined;
}

const LONGEST_PAUSE_MS = 20;

export function copiesIn(frame: Frame | undefined, { manager }: Route): Copies | undefined {
  const copies = frame?.copies as Copies | undefined;
  return copies?.link === manager.locator ? copies : undefined;
}

/**
 * Sends a statement only to where its keys live. One that meets a fence waits and goes again, unless
 * its transaction has already worked on that database.
 */
export async function following(route: Route, follower: Follower): Promise<QueryResult> {
  const { request, reroute, send, transaction } = follower;
  const { write, locks, opaque } = request.statement;
  const writes = write !== undefined || locks;
  // A stream has a reader, and a procedure may have committed a part of its work.
  const isRepeatable = !request.stream && !(opaque && write !== undefined);
  const isCheckedAfter = !writes && !opaque && isRepeatable;
  const deadline = performance.now() + route.home.first.config.checkoutTimeout * 1000;

  for (let pause = 1; ; pause = Math.min(pause * 2, LONGEST_PAUSE_MS)) {
    const pins = transaction?.pinsOn(route.topology);
    if (pins?.hasElsewhere(route)) throw moved(route);
    const isFirst = !transaction?.hasBegunOn(route) && !pins?.hasKeys(route);
    const askedAt = performance.now();
    let standing = isSure(route) ? 'home' : await standingOf(route);
    if (standing === 'gone' && !isFirst) throw moved(route);

    if (standing === 'home' || (standing === 'fenced' && !(writes && isFirst))) {
      if (!isCheckedAfter) request.lastCheck = stillHome(route, askedAt);
      try {
        const result = await send(route);
        // A read that waited long may have begun only after its rows were cleaned up.
        const isLate = isCheckedAfter && performance.now() - askedAt > NOTICE_MS;
        if (!isLate || isSure(route) || (standing = await standingOf(route)) !== 'gone') {
          pins?.keepKeys(route);
          return result;
        }
        if (transaction) throw moved(route);
      } catch (error) {
        if (!(error instanceof TenantMovedError && isFirst && isRepeatable)) throw error;
        await transaction?.withdrawFrom(route);
      }
    }

    if (performance.now() > deadline) throw stillFenced(route);
    if (standing !== 'gone') await delay(pause, undefined, { signal: request.signal });
    const next = await resolving(reroute);
    // Its block chose the shard, or its keys now live apart.
    if (standing === 'gone' && next.shard === route.shard) throw moved(route);
    route = next;
  }
}

/** A cleanup takes the fence away, so a write must not go out long after its question. */
function stillHome(route: Route, askedAt: number): () => Promise<void> | undefined {
  const ask = async (): Promise<void> => {
    if ((await standingOf(route)) === 'gone') throw moved(route);
  };
  return () => (performance.now() - askedAt < NOTICE_MS / 2 || isSure(route) ? undefined : ask());
}

function isSure({ manager, keys = [], shard }: Route): boolean {
  return keys.every((key) => manager.locator?.isSure(key, shard));
}

async function standingOf({ manager, keys = [], shard, home }: Route): Promise<Standing> {
  const link = manager.locator as DirectoryLink;
  const doubtful = keys.filter((key) => !link.isSure(key, shard));
  const all = await Promise.all(doubtful.map((key) => link.standing(key, shard, home)));
  return all.includes('gone') ? 'gone' : all.includes('fenced') ? 'fenced' : 'home';
}

function moved({ keys = [] }: Route): TenantMovedError {
  return new TenantMovedError(
    `The tenant ${listNames(keys.map(quoteName))} moved to another shard meanwhile. The statement had no effect. Retry it, or its whole transaction.`,
  );
}

function stillFenced({ keys = [], home }: Route): TenantMovedError {
  return new TenantMovedError(
    `The tenant ${listNames(keys.map(quoteName))} is being moved, and has taken no writes for the checkout_timeout of ${home.first.config.checkoutTimeout} s. Nothing was written. Retry later. If its move was cut off, run tenants:move again.`,
  );
}
