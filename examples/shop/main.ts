import { join } from 'node:path';
import { ConnectionHandler, loadConfigurations } from 'connects-to';
import { createDataSource } from 'connects-to/typeorm';
import { findPrograms } from '../../test/cluster';
import { createClients } from './prisma/clients';
import { prismaTour } from './prisma/tour';
import { startPglite } from './servers/pglite';
import { startPostgres } from './servers/postgres';
import { transactionTour } from './transaction-tour';
import { Order, Product } from './typeorm/entities';
import { typeormTour } from './typeorm/tour';

async function main(): Promise<void> {
  console.log('Starting the servers…');
  const servers = await (findPrograms() ? startPostgres() : startPglite());
  console.log(servers.description);

  const handler = new ConnectionHandler(
    loadConfigurations({
      file: join(__dirname, 'config/database.yml'),
      env: 'development',
      // In place of process.env, where a DATABASE_URL could send the tour to a real database.
      vars: servers.ports,
    }),
  );
  try {
    // TypeORM makes the tables, and Prisma's schemas describe the same ones.
    const dataSource = await createDataSource(handler, {
      entities: [Product, Order],
      synchronize: true,
    }).initialize();
    const clients = createClients(handler);

    await typeormTour(dataSource, servers);
    await prismaTour(clients, servers);
    await transactionTour(dataSource, clients, servers);
  } finally {
    await handler.close();
    await servers.stop();
  }
}

void main();
