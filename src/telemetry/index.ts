/** @module connects-to/telemetry */

export type {
  CheckoutEvent,
  ConnectionEvent,
  QueryEvent,
  Reason,
  RetryEvent,
  RouteFields,
  StateEvent,
} from '../connections/events';
export { collectMetrics, type MetricsOptions, type MetricsRegistry } from './metrics';
export { traceQueries, type TracingOptions } from './spans';
export { subscribe, type Events, type Subscription } from './subscription';
