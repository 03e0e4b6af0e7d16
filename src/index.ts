/** @module connects-to */

export { DatabaseConfig } from './config/database-config';
export { DatabaseConfigurations, type Database } from './config/database-configurations';
export type { DatabaseSettings } from './config/database-settings';
export { loadConfigurations } from './config/load-configurations';
export { ConnectionHandler } from './connections/connection-handler';
export type { Directory, DirectoryShard, Template } from './connections/directory';
export type { TableRule } from './context/table-rules';
export type { MakeStream } from './config/database-settings';
export type { Health, HealthOptions } from './connections/health-report';
export type { PoolInfo } from './pool/pool';
export { RoleManager } from './connections/role-manager';
export {
  connectedTo,
  prohibitShardSwapping,
  whilePreventingWrites,
  type ConnectedToOptions,
} from './context/connected-to';
export { captureContext, withSession, writeToken, type CapturedContext } from './sessions/carry';
export { perContext } from './sessions/per-context';
export { ConnectedTo } from './context/connected-to-decorator';
export type { ConnectsToOptions, Roles, ShardSource } from './context/class-options';
export { ConnectsTo, type ConnectionClass } from './context/connection-class';
export type { Key } from './context/key';
export { acrossTenants } from './context/tenant';
export type { VariablesOption } from './context/variables';
export { ShardKey } from './context/shard-key';
export {
  currentKey,
  currentRole,
  currentShard,
  isConnectedTo,
  isPreventingWrites,
} from './context/current';
export {
  ConfigurationError,
  ConnectionNotDefinedError,
  ConnectionTimeoutError,
  ConnectsToError,
  CrossDatabaseError,
  DatabaseUnavailableError,
  NoShardSelectedError,
  ReadOnlyError,
  RowIsolationError,
  ShardSwapProhibitedError,
  TenantMovedError,
  UnsupportedQueryError,
  WrongShardError,
  type ErrorCode,
} from './errors';
export {
  afterCommit,
  transaction,
  Transactional,
  type TransactionOptions,
} from './transactions/ambient';
export { byHash, type ByHashOptions } from './sharding/strategies/by-hash';
export { byList } from './sharding/strategies/by-list';
export { byRange, type KeyRange } from './sharding/strategies/by-range';
export { byRing, type ByRingOptions } from './sharding/strategies/by-ring';
export type { Strategy } from './sharding/strategies/strategy';
export { byDirectory, type ByDirectoryOptions } from './directory/by-directory';
