/** @module connects-to/http */

export { answerTo } from './answer';
export { restoreContext } from './request-frame';
export { databaseSelector, type DatabaseSelectorOptions } from './database-selector';
export { fetchSelector, type FetchSelector, type FetchSelectorOptions } from './fetch-selector';
export { fromCookie, fromHeader, fromPath, fromSubdomain } from './resolvers';
export type { ShardSelectorOptions } from './shard-choice';
export { shardSelector } from './shard-selector';
export type { TokenStore } from './token-store';
