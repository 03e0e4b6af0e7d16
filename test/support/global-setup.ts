import { startServer, type Server } from '../cluster';
import { makeRunFolder } from './scratch';
import { publishSharedCluster } from './shared-cluster';

declare global {
  var sharedPrimary: Server | undefined;
  var removeRunFolder: (() => Promise<void>) | undefined;
}

export default async function globalSetup(): Promise<void> {
  globalThis.removeRunFolder = makeRunFolder();
  const primary = await startServer({ settings: { max_connections: 300 } });
  globalThis.sharedPrimary = primary;
  const replicas = await Promise.all([primary.startReplica(), primary.startReplica()]);
  publishSharedCluster({ primary: address(primary), replicas: replicas.map(address) });
}

function address({ host, port }: Server) {
  return { host, port };
}
