import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { startServer, type Server } from '../../../test/cluster';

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
    startDatabase('main', 'primary.sql'),
    startDatabase('shard_one', 'shard.sql'),
    startDatabase('shard_two', 'shard.sql'),
  ]);
  const [primary, one, two] = all;
  const servers: Servers = {
    primary,
    shards: { one, two },
    urls: { ...urls('PRIMARY', primary), ...urls('SHARD_ONE', one), ...urls('SHARD_TWO', two) },
    caughtUp: () => Promise.all(all.map(({ writer }) => writer.caughtUp())),
    stop: () => Promise.all(all.map(({ writer }) => writer.destroy())),
  };

  for (const [tenant, shard] of Object.entries(tenants)) {
    await primary.writer.query('INSERT INTO tenants VALUES ($1, $2)', [tenant, shard], 'main');
    const { writer, name } = servers.shards[shard];
    await writer.query(
      `WITH first_order AS (INSERT INTO orders (tenant, item) VALUES ($1, 'a sample'))
       INSERT INTO notes (tenant, text) VALUES ($1, 'Welcome')`,
      [tenant],
      name,
    );
  }
  await servers.caughtUp();
  return servers;
}

async function startDatabase(name: string, tables: string): Promise<Database> {
  const writer = await startServer();
  await writer.query(`CREATE DATABASE ${name}`);
  for (const file of ['server.sql', tables]) {
    await writer.query(readFileSync(join(__dirname, '../db', file), 'utf8'), undefined, name);
  }
  return { name, writer, replica: await writer.startReplica() };
}

function urls(prefix: string, { name, writer, replica }: Database): Record<string, string> {
  return { [`${prefix}_URL`]: writer.url(name), [`${prefix}_REPLICA_URL`]: replica.url(name) };
}
