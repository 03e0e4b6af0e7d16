import { PrismaPg } from '@prisma/adapter-pg';
import { DataSource } from 'typeorm';
import { PrismaClient } from '../generated/shop/client';
import { Customer, entities, ShardRecord } from '../suites/shop-entities';
import { CUSTOMERS } from '../suites/shop-tables';

export interface Servers {
  url: string;
  replicaUrls: string[];
  /** For each server. */
  poolSize: number;
}

/** One ORM's way to read a row by key from the replicas. */
export interface Reader {
  read(this: void, n: number): Promise<unknown>;
  close(): Promise<unknown>;
}

// pg's default would close the connections while the other contenders take their turns.
const KEEP_IDLE = { idleTimeoutMillis: 0 };

const byKey = (n: number) => ({ id: n % CUSTOMERS });

export async function typeormReplication({ url, replicaUrls, poolSize }: Servers): Promise<Reader> {
  const dataSource = await new DataSource({
    type: 'postgres',
    replication: { master: { url }, slaves: replicaUrls.map((url) => ({ url })) },
    entities,
    poolSize,
    extra: KEEP_IDLE,
  }).initialize();
  const customers = dataSource.getRepository(Customer);
  return { read: (n) => customers.findOneByOrFail(byKey(n)), close: () => dataSource.destroy() };
}

export async function prismaExtension({ url, replicaUrls, poolSize }: Servers): Promise<Reader> {
  const { readReplicas } = await import('@prisma/extension-read-replicas');
  const client = (connectionString: string) =>
    new PrismaClient({ adapter: new PrismaPg({ connectionString, max: poolSize, ...KEEP_IDLE }) });
  const prisma = client(url).$extends(readReplicas({ replicas: replicaUrls.map(client) }));
  return {
    // Prisma would merge the `findUnique` calls of one tick into one query.
    read: (n) => prisma.customer.findFirstOrThrow({ where: byKey(n) }),
    close: () => prisma.$disconnect(),
  };
}

export async function routedTypeorm(servers: Servers): Promise<Reader> {
  const { createDataSource } = await import('connects-to/typeorm');
  const { handler, reading } = await openHandler(servers);
  const dataSource = await createDataSource(handler, { entities }).initialize();
  const customers = dataSource.getRepository(Customer);
  return {
    read: (n) => reading(() => customers.findOneByOrFail(byKey(n))),
    close: () => handler.close(),
  };
}

export async function routedPrisma(servers: Servers): Promise<Reader> {
  const { createPrismaClient } = await import('connects-to/prisma');
  const { handler, reading } = await openHandler(servers);
  const prisma = createPrismaClient(handler, ShardRecord, PrismaClient);
  return {
    read: (n) => reading(() => prisma.customer.findFirstOrThrow({ where: byKey(n) })),
    close: () => handler.close(),
  };
}

let declared = false;

async function openHandler({ url, replicaUrls: [a, b], poolSize }: Servers) {
  const { connectedTo, ConnectionHandler, ConnectsTo, DatabaseConfigurations } =
    await import('connects-to');
  if (!declared) ConnectsTo({ database: { writing: 'primary', reading: ['a', 'b'] } })(ShardRecord);
  declared = true;

  const bench = {
    primary: { url, max_connections: poolSize },
    a: { url: a, max_connections: poolSize, replica: true },
    b: { url: b, max_connections: poolSize, replica: true },
  };
  return {
    handler: new ConnectionHandler(
      new DatabaseConfigurations({ bench }, { env: 'bench', vars: {} }),
    ),
    reading: (read: () => Promise<unknown>) => connectedTo({ role: 'reading' }, read),
  };
}
