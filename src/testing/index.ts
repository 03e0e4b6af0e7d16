/** @module connects-to/testing */

export type { QueryEvent } from '../pool/events';
export { recordQueries } from './record-queries';
export { beginSandbox, type Sandbox } from './sandbox';
export { truncateAll } from './truncate';
export { useWorkerDatabases } from './worker-databases';
