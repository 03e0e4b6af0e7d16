import { Pool, type QueryResult } from 'pg';
import { ConnectsToError } from '../errors';
import type { Request } from '../postgres/request';
import { checkStandsAlone, Lease } from './client';
import type { Router } from '../routing/router';
import { RoutedClient, send, type QueryArguments } from './pool-client';

type ConnectCallback = (error: Error | undefined, client?: RoutedClient, done?: () => void) => void;

/**
 * A real `pg.Pool`, since libraries tell a pool from a client or from settings by its class. It
 * opens nothing itself: every way in leads to the router.
 */
export function routedPool(router: Router, pool = new Pool()): Pool {
  let ended = false;
  const checkOpen = (): void => {
    if (ended) throw new ConnectsToError('RELEASED', 'This pool has been ended. Make a new one.');
  };
  const borrow = async (): Promise<RoutedClient> => {
    checkOpen();
    return new RoutedClient(new Lease(router));
  };
  const runAlone = async (request: Request): Promise<QueryResult> => {
    checkOpen();
    checkStandsAlone(request.text);
    const lease = new Lease(router);
    try {
      return await lease.query(request);
    } finally {
      void lease.release();
    }
  };

  return Object.assign(pool, {
    query: (...args: QueryArguments): unknown => send(args, runAlone),
    connect(callback?: ConnectCallback): Promise<RoutedClient> | undefined {
      if (!callback) return borrow();
      borrow().then(
        (client) => process.nextTick(callback, undefined, client, client.release),
        (error: Error) => process.nextTick(callback, error),
      );
      return undefined;
    },
    /** The connections are the handler's, and stay open for its other users. */
    end(callback?: () => void): Promise<void> | undefined {
      ended = true;
      Object.assign(pool, { ending: true, ended });
      if (callback) process.nextTick(callback);
      return callback ? undefined : Promise.resolve();
    },
  });
}
