import { Pool } from 'pg';
import { ConnectsToError } from '../errors';
import type { Request } from '../postgres/request';
import { Client, type Executed } from './client';
import type { Driver } from './driver';
import { PoolClient, send, type QueryArguments } from './pool-client';

type ConnectCallback = (error: Error | undefined, client?: PoolClient, done?: () => void) => void;

/**
 * A real `pg.Pool`, since libraries tell a pool from a client or from settings by its class. It
 * opens nothing itself: every way in leads to the router.
 */
export function routedPool(driver: Driver, pool = new Pool()): Pool {
  let ended = false;
  const borrow = async (): Promise<PoolClient> => {
    if (ended) throw poolEnded();
    return new PoolClient(new Client(driver));
  };
  const runAlone = (request: Request): Promise<Executed> =>
    ended ? Promise.reject(poolEnded()) : new Client(driver, { isOneShot: true }).query(request);

  return Object.assign(pool, {
    query: (...args: QueryArguments): unknown => send(args, runAlone),
    connect(callback?: ConnectCallback): Promise<PoolClient> | undefined {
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

function poolEnded(): ConnectsToError {
  return new ConnectsToError('RELEASED', 'This pool has been ended. Make a new one.');
}
