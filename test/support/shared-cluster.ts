import type { Address } from '../cluster/query';

/** Where the servers that all test files share are listening. */
export interface SharedCluster {
  primary: Address;
  replicas: Address[];
}

// The environment is the one thing that Jest hands from its set-up to every worker.
const VARIABLE = 'TEST_SHARED_CLUSTER';

export function publishSharedCluster(cluster: SharedCluster): void {
  process.env[VARIABLE] = JSON.stringify(cluster);
}

export function sharedCluster(): SharedCluster {
  const published = process.env[VARIABLE];
  if (!published) throw new Error("The shared cluster is started by Jest's global set-up.");
  return JSON.parse(published) as SharedCluster;
}
