import { PrismaPg } from '@prisma/adapter-pg';
import { PrismaClient } from '../generated/shop/client';
import type { Operation, Setup, Suite } from '../suite';
import { CUSTOMERS, prepare, reset, WORKLOADS, type ShopWorkload } from './shop-tables';

function operations(prisma: PrismaClient, around: (operation: Operation) => Operation) {
  return {
    'read by key': around((n) =>
      prisma.customer.findUniqueOrThrow({ where: { id: n % CUSTOMERS } }),
    ),
    '20-row join': around((n) =>
      prisma.order.findMany({ where: { customerId: n % CUSTOMERS }, include: { customer: true } }),
    ),
    insert: around((n) =>
      prisma.visit.create({ data: { customerId: n % CUSTOMERS }, select: { id: true } }),
    ),
    'short transaction': around((n) =>
      prisma.$transaction(async (tx) => {
        const { id } = await tx.customer.findUniqueOrThrow({ where: { id: n % CUSTOMERS } });
        await tx.visit.create({ data: { customerId: id }, select: { id: true } });
      }),
    ),
  };
}

async function bare({ url, poolSize }: Setup) {
  // pg's default would close the connections while the other contenders take their turns.
  const adapter = new PrismaPg({ connectionString: url, max: poolSize, idleTimeoutMillis: 0 });
  const prisma = new PrismaClient({ adapter });
  await prisma.$connect();
  return operations(prisma, (operation) => operation);
}

async function routed({ url, poolSize }: Setup) {
  const { connectedTo, ConnectionHandler, ConnectsTo, DatabaseConfigurations } =
    await import('connects-to');
  const { createPrismaClient } = await import('connects-to/prisma');

  @ConnectsTo({ shards: { one: { writing: 'one' }, two: { writing: 'two' } } })
  abstract class ShardRecord {}

  const database = { url, max_connections: poolSize };
  const handler = new ConnectionHandler(
    new DatabaseConfigurations(
      { bench: { one: database, two: database } },
      { env: 'bench', vars: {} },
    ),
  );
  const prisma = createPrismaClient(handler, ShardRecord, PrismaClient);
  await prisma.$connect();
  // A block for each operation is the worst case: an app opens one for a whole request.
  return operations(
    prisma,
    (operation) => (n) => connectedTo({ shard: 'one' }, () => operation(n)),
  );
}

export const suite: Suite<ShopWorkload> = {
  workloads: WORKLOADS,
  contenders: { bare, routed },
  baseline: 'bare',
  prepare,
  reset,
};
