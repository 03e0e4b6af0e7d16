/** @module connects-to/tasks */

export type { AppDataSource } from './app/app-options';
export { backfillKey, type Backfilled, type BackfillOptions } from './backfill';
export { adoptTenants, type Adopted, type AdoptOptions } from './balance/adopt';
export {
  drainShard,
  rebalanceShards,
  type Drained,
  type DrainOptions,
  type Rebalanced,
  type RebalanceOptions,
} from './balance/rebalance';
export type { ShardStats } from './balance/report';
export { shardStats, type ShardStatsOptions } from './balance/stats';
export {
  createDatabases,
  dropDatabases,
  prepareDatabases,
  resetDatabases,
  setupDatabases,
} from './databases/databases';
export { setEnvironment } from './databases/set-environment';
export { doctor } from './doctor/doctor';
export { isolate, type Isolated, type IsolateOptions } from './isolation';
export type { MigrationState } from './migrations/history';
export { interleaveSequences, type InterleaveOptions } from './sequences/interleave';
export {
  migrate,
  migrateDown,
  migrateUp,
  redo,
  resolveMigration,
  rollback,
} from './migrations/migrate';
export type { MigratorOptions } from './migrations/migrator';
export { checkPendingMigrations, migrationStatus } from './migrations/status';
export {
  cleanUpMoves,
  moveTenant,
  type CleanupOptions,
  type MovedTenant,
  type MoveTenantOptions,
} from './moves';
export { checkShards, type CheckShardsOptions, type Readiness } from './readiness';
export { installTransactions, recoverTransactions } from './recovery/recover';
export { dumpSchema, loadSchema } from './dumps/schema-dump';
export { query, runScript, seed, type Script, type ScriptContext } from './scripts';
export {
  createTenant,
  destroyTenant,
  type CreatedTenant,
  type CreateTenantOptions,
} from './tenants/tenants';
export type { DatabaseResult, TaskOptions, TaskReport, TaskSource } from './task';
