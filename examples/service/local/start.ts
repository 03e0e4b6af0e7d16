import { randomBytes } from 'node:crypto';
import { listen } from '../listen';
import { startServers } from './servers';
import { suggestions } from './suggestions';

async function start(): Promise<void> {
  console.log('Starting a primary and two shards, each with a streaming replica…');
  const servers = await startServers({ acme: 'one', globex: 'two', initech: 'one' });

  // In place of process.env, where a DATABASE_URL could send the service to a real database.
  const app = await listen({
    ...servers.urls,
    PORT: process.env.PORT,
    TOKEN_SECRET: randomBytes(32).toString('hex'),
  });

  // The listeners stay, because npm passes on the Ctrl-C that this process has already had.
  const interrupted = new Promise((resolve) => {
    process.on('SIGINT', resolve).on('SIGTERM', resolve);
  });
  console.log(suggestions(await app.getUrl()));
  await interrupted;

  await app.close();
  await servers.stop();
  console.log('Stopped.');
}

void start();
