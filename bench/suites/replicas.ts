import { startProxy, type Server } from '../../test/cluster';
import { query } from '../../test/cluster/query';
import {
  prismaExtension,
  routedPrisma,
  routedTypeorm,
  typeormReplication,
  type Reader,
  type Servers,
} from '../replicas/readers';
import type { Contender, Suite } from '../suite';
import { prepare as prepareShop } from './shop-tables';

const ADDED_LATENCY_MS = 50;
const WORKLOADS = ['TypeORM read', 'Prisma read'] as const;

type Workload = (typeof WORKLOADS)[number];
type Open = (servers: Servers) => Promise<Reader>;

async function prepare(primary: Server): Promise<void> {
  await prepareShop(primary);
  const [near, far] = await Promise.all([primary.startReplica(), primary.startReplica()]);
  const proxy = await startProxy(far);
  proxy.latencyMs = ADDED_LATENCY_MS;

  // The slow one comes first, so that a bias towards the first replica cannot flatter anyone.
  const urls = [far.url().replace(`:${far.port}/`, `:${proxy.port}/`), near.url()];
  // A contender's process is told only the primary's address.
  await primary.query('CREATE TABLE replicas (urls text[])');
  await primary.query('INSERT INTO replicas VALUES ($1)', [urls]);
  await primary.caughtUp();
}

const contender =
  (openTypeorm: Open, openPrisma: Open): Contender<Workload> =>
  async (setup) => {
    const { hostname: host, port } = new URL(setup.url);
    const [row] = await query<{ urls: string[] }>({ host, port: Number(port) }, 'TABLE replicas');
    const servers = { ...setup, replicaUrls: row?.urls ?? [] };
    return {
      'TypeORM read': (await openTypeorm(servers)).read,
      'Prisma read': (await openPrisma(servers)).read,
    };
  };

export const suite: Suite<Workload> = {
  workloads: WORKLOADS,
  contenders: {
    peer: contender(typeormReplication, prismaExtension),
    routed: contender(routedTypeorm, routedPrisma),
  },
  baseline: 'peer',
  prepare,
  reset: async () => {},
};
