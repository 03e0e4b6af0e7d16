import { startServer, type Server } from '../../../test/cluster';
import type { Servers } from './servers';

export async function startPostgres(): Promise<Servers> {
  const [primary, europe, america] = await Promise.all([
    serve('shop'),
    serve('shop_europe'),
    serve('shop_america'),
  ]);
  const replica = await primary.startReplica();

  return {
    description: 'Running on PostgreSQL: a primary, its streaming replica, and two shards.',
    ports: {
      PRIMARY_PORT: String(primary.port),
      REPLICA_PORT: String(replica.port),
      EUROPE_PORT: String(europe.port),
      AMERICA_PORT: String(america.port),
    },
    caughtUp: () => primary.caughtUp(),
    async stop() {
      await Promise.all([primary, europe, america].map((server) => server.destroy()));
    },
  };
}

async function serve(database: string): Promise<Server> {
  const server = await startServer();
  await server.query(`CREATE DATABASE ${database}`);
  return server;
}
