import { Connection } from 'pg';
import type { Usage } from './suite';

let roundTrips = 0;

// Every contender speaks through pg, and each round trip ends with this message.
const emit = Reflect.get(Connection.prototype, 'emit') as (
  event: string,
  ...args: unknown[]
) => boolean;
Reflect.set(
  Connection.prototype,
  'emit',
  function (this: Connection, event: string, message: unknown) {
    if (event === 'readyForQuery') roundTrips++;
    return emit.call(this, event, message);
  },
);

export function ownUsage(): Usage {
  const { user, system } = process.cpuUsage();
  return { cpu: user + system, roundTrips, memory: process.memoryUsage.rss() };
}
