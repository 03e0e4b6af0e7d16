/** @module connects-to/nestjs */

export {
  ConnectedToInterceptor,
  type ConnectedToInterceptorOptions,
} from './connected-to-interceptor';
export { ConnectsToModule, type ConnectsToModuleOptions } from './connects-to-module';
export {
  ConnectsToHealthIndicator,
  type DatabasesHealth,
  type HealthCheckOptions,
} from './health-indicator';
export { toHttpException } from './http-exception';
export { keepContext } from './keep-context';
export { WithoutShard } from './without-shard';
