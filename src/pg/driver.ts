import { ConnectionHandler } from '../connections/connection-handler';
import type { Render } from '../execution/plan';
import { Router, type RouterOptions } from '../routing/router';
import type { StandIns } from '../transactions/branch';

/** What the clients of one pool, DataSource or Prisma client have in common. */
export interface Driver {
  readonly router: Router;
  readonly render: Render | undefined;
  readonly standIns: StandIns;
}

export interface DriverOptions extends RouterOptions {
  readonly render?: Render;
}

/** `caller` names the public function, for errors. */
export function createDriver(
  caller: string,
  handler: ConnectionHandler,
  options: DriverOptions = {},
): Driver {
  const router = new Router(ConnectionHandler.topologyOf(caller, handler), options);
  return { router, render: options.render, standIns: ConnectionHandler.standInsOf(handler) };
}
