// Compiled alone and run by plain Node, so this file can import only packages.
import assert from 'node:assert/strict';

export interface Assignment {
  contender: keyof typeof contenders;
  /** The generated client's folder. */
  client: string;
  models: string[];
  /** Each tenant's URL, by the name of its database. */
  tenants: Record<string, string>;
}

type Client = Record<string, { findFirstOrThrow(): Promise<{ name: string }> }>;
type ClientClass = new (options: object) => Client;
type Visit = (tenant: string, work: (prisma: Client) => Promise<void>) => Promise<void>;

const contenders = {
  async routed(PrismaClient: ClientClass, tenants: Assignment['tenants']): Promise<Visit> {
    const { connectedTo, ConnectionHandler, ConnectsTo, DatabaseConfigurations } =
      await import('connects-to');
    const { createPrismaClient } = await import('connects-to/prisma');

    const names = Object.keys(tenants);
    const each = <Value>(value: (name: string) => Value) =>
      Object.fromEntries(names.map((name) => [name, value(name)]));

    abstract class TenantRecord {}
    ConnectsTo({ shards: each((name) => ({ writing: name })) })(TenantRecord);
    // The default budget would close most connections, while a client per tenant keeps them all.
    const limits = { server_max_connections: names.length, max_connections: 1, idle_timeout: 0 };
    const bench = each((name) => ({ url: tenants[name], ...limits }));
    const handler = new ConnectionHandler(
      new DatabaseConfigurations({ bench }, { env: 'bench', vars: {} }),
    );
    const prisma = createPrismaClient(handler, TenantRecord, PrismaClient);
    return (shard, work) => connectedTo({ shard }, () => work(prisma));
  },

  async 'client per tenant'(
    PrismaClient: ClientClass,
    tenants: Assignment['tenants'],
  ): Promise<Visit> {
    const { PrismaPg } = await import('@prisma/adapter-pg');

    const clients = new Map<string, Client>();
    for (const [name, connectionString] of Object.entries(tenants)) {
      const adapter = new PrismaPg({ connectionString, max: 1, idleTimeoutMillis: 0 });
      clients.set(name, new PrismaClient({ adapter }));
    }
    return (tenant, work) => work(clients.get(tenant) ?? {});
  },
};

async function probe({ contender, client, models, tenants }: Assignment): Promise<void> {
  assert(gc, 'Node needs --expose-gc.');
  const { PrismaClient } = (await import(client)) as { PrismaClient: ClientClass };
  const visit = await contenders[contender](PrismaClient, tenants);

  const read = (tenant: string, names: string[]) =>
    visit(tenant, async (prisma) => {
      for (const model of names) {
        assert.equal((await prisma[model]?.findFirstOrThrow())?.name, tenant);
      }
    });
  for (const tenant of Object.keys(tenants)) await read(tenant, models);

  // The second collection frees what the first one's finalizers let go.
  await gc({ execution: 'async', type: 'major' });
  gc();
  const usage = process.memoryUsage();

  // A use after the collection keeps it from freeing the clients themselves.
  for (const tenant of Object.keys(tenants)) await read(tenant, models.slice(0, 1));
  process.send?.(usage, () => process.exit());
}

process.on('disconnect', () => process.exit());
process.once('message', (assignment) => void probe(assignment as Assignment));
