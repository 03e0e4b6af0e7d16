import { PGlite } from '@electric-sql/pglite';
import { PGLiteSocketServer } from '@electric-sql/pglite-socket';
import { freePort } from '../../../test/cluster';
import type { Servers } from './servers';

const DESCRIPTION = `PostgreSQL's server programs were not found, so this runs on PGlite.
Left out: the streaming replica (its reads go to the primary), and the server's own guard against
writes. \`npm test\` installs PostgreSQL, or says how to.`;

export async function startPglite(): Promise<Servers> {
  const image = await imageWith(['shop', 'shop_europe', 'shop_america']);
  const primary = await serve(image, 'shop');
  const europe = await serve(image, 'shop_europe');
  const america = await serve(image, 'shop_america');

  return {
    description: DESCRIPTION,
    ports: {
      PRIMARY_PORT: primary.port,
      REPLICA_PORT: primary.port,
      EUROPE_PORT: europe.port,
      AMERICA_PORT: america.port,
    },
    caughtUp: () => Promise.resolve(),
    async stop() {
      for (const server of [primary, europe, america]) await server.stop();
    },
  };
}

/** An instance serves one database only, and copying one is much faster than making three. */
async function imageWith(databases: string[]): Promise<Blob> {
  const pglite = await PGlite.create();
  for (const database of databases) await pglite.exec(`CREATE DATABASE ${database}`);
  await pglite.exec('CHECKPOINT');
  const image = await pglite.dumpDataDir('none');
  await pglite.close();
  return image;
}

async function serve(image: Blob, database: string) {
  const db = await PGlite.create({ loadDataDir: image, database });
  const port = await freePort();
  const socket = new PGLiteSocketServer({ db, host: '127.0.0.1', port, maxConnections: 20 });
  await socket.start();
  return {
    port: String(port),
    async stop() {
      await socket.stop();
      await db.close();
    },
  };
}
