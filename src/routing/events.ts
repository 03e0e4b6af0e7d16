import type { DatabaseConfig } from '../config/database-config';
import { channels, type Reason, type RouteFields } from '../pool/events';
import type { Route } from './route';

/** What events say of a route. */
export function fieldsOf(
  { manager, role, shard }: Route,
  { name, replica }: DatabaseConfig,
  reason: Reason,
): RouteFields {
  return {
    connectionClass: manager.name,
    role,
    shard: manager.sharded ? shard : undefined,
    database: name,
    replica,
    reason,
  };
}

/** Starts the clock of a checkout, and gives the function that publishes its end. */
export function watchCheckout(
  route: Route,
  config: DatabaseConfig,
  reason: Reason,
): (error?: Error) => void {
  const began = performance.now();
  return (error) =>
    channels.checkout.publish({
      ...fieldsOf(route, config, reason),
      waitMs: performance.now() - began,
      error,
    });
}
