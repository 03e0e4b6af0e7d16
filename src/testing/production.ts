import { isProduction } from '../config/database-configurations';
import { ConnectionHandler } from '../connections/connection-handler';
import type { Topology } from '../connections/topology';
import { ConfigurationError } from '../errors';

/** The handler's topology, unless it may hold real data. */
export function topologyForTests(caller: string, handler: ConnectionHandler): Topology {
  const topology = ConnectionHandler.topologyOf(caller, handler);
  const names = [topology.configurations.env, process.env.NODE_ENV ?? ''];
  const production = names.find(isProduction);
  if (production === undefined) return topology;
  throw new ConfigurationError(
    `${caller} loses data, and is refused in the environment "${production}". Run tests with CONNECTS_TO_ENV=test and NODE_ENV=test.`,
  );
}
