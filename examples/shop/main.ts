import { join } from 'node:path';
import { ConnectionHandler, loadConfigurations } from 'connects-to';
import { findPrograms } from '../../test/cluster';
import { startPglite } from './servers/pglite';
import { startPostgres } from './servers/postgres';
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
    await typeormTour(handler, servers);
  } finally {
    await handler.close();
    await servers.stop();
  }
}

void main();
