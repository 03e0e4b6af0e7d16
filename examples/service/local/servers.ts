import { ConnectionHandler } from 'connects-to';
import { migrate } from 'connects-to/tasks';
import { startServer, type Server } from '../../../test/cluster';
import { configurationsFor, ROOT } from '../configurations';
import { TenantRecord } from '../connection-classes';

export type Shard = 'one' | 'two';

export interface Database {
  name: string;
  writer: Server;
  replica: Server;
}

export interface Servers {
  primary: Database;
  shards: Record<Shard, Database>;
  /** The variables that config/database.yml asks for. */
  urls: Record<string, string>;
  caughtUp(): Promise<unknown>;
  stop(): Promise<unknown>;
}

/** Six throw-away servers. Each tenant starts with an order and a note on its shard. */
export async function startServers(tenants: Record<string, Shard>): Promise<Servers> {
  const all = await Promise.all([
    startDatabase('main'),
    startDatabase('shard_one'),
    startDatabase('shard_two'),
  ]);
  const [primary, one, two] = all;
  // Tenants' own databases share the servers of shard two.
  const own = { ...two, name: 'own' };
  await own.writer.query(`CREATE DATABASE ${own.name}`);
  const servers: Servers = {
    primary,
    shards: { one, two },
    urls: {
      ...urls('PRIMARY', primary),
      ...urls('SHARD_ONE', one),
      ...urls('SHARD_TWO', two),
      ...urls('OWN', own),
    },
    caughtUp: () => Promise.all(all.map(({ writer }) => writer.caughtUp())),
    stop: () => Promise.all(all.map(({ writer }) => writer.destroy())),
  };

  const handler = new ConnectionHandler(configurationsFor(servers.urls));
  try {
    const { databases } = await migrate(handler, { root: ROOT });
    const failed = databases.find(({ ok }) => !ok);
    if (failed) throw new Error(`${failed.name} was not migrated.`, { cause: failed.error });
    for (const [tenant, shard] of Object.entries(tenants)) {
      await handler.directory(TenantRecord).place(tenant, { shard });
      await addRows(servers, tenant, shard);
    }
  } finally {
    await handler.close();
  }
  await servers.caughtUp();
  return servers;
}

async function addRows({ primary, shards }: Servers, tenant: string, shard: Shard): Promise<void> {
  await primary.writer.query('INSERT INTO tenants VALUES ($1)', [tenant], primary.name);
  const { writer, name } = shards[shard];
  await writer.query(
    `WITH first_order AS (INSERT INTO orders (tenant, item) VALUES ($1, 'a sample'))
     INSERT INTO notes (tenant, text) VALUES ($1, 'Welcome')`,
    [tenant],
    name,
  );
}

async function startDatabase(name: string): Promise<Database> {
  const writer = await startServer();
  await writer.query(`CREATE DATABASE ${name}`);
  return { name, writer, replica: await writer.startReplica() };
}

function urls(prefix: string, { name, writer, replica }: Database): Record<string, string> {
  return { [`${prefix}_URL`]: writer.url(name), [`${prefix}_REPLICA_URL`]: replica.url(name) };
}
