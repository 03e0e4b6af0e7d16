import { connectedTo } from 'connects-to';
import { heading, refused, went, WHO_AM_I } from '../narration';
import type { Servers } from '../servers/servers';
import type { Clients } from './clients';
import { Prisma } from './generated/catalogue/client';

export async function prismaTour({ catalogue, region }: Clients, servers: Servers): Promise<void> {
  heading('Prisma: roles');
  const cup = await catalogue.product.create({ data: { name: 'Cup' } });
  went('add a product', cup.writtenOn);
  await servers.caughtUp();

  // A model has no computed columns, so it takes raw SQL to ask which server is reading.
  async function findCup(): Promise<string> {
    const [row] = await catalogue.$queryRaw<[{ readOn: string }]>`
      SELECT ${Prisma.raw(WHO_AM_I)} AS "readOn" FROM products WHERE id = ${cup.id}`;
    return row.readOn;
  }
  went('find it', await findCup());
  await connectedTo({ role: 'reading' }, async () => {
    went('reading: find it', await findCup());
    await refused('reading: add a product', () =>
      catalogue.product.create({ data: { name: 'Saucer' } }),
    );
  });

  heading('Prisma: shards');
  const orderFor = (customer: string) =>
    region.order.create({ data: { customer, productId: cup.id } });
  const alan = await connectedTo({ shard: 'europe' }, () => orderFor('Alan'));
  went("europe: place Alan's order", alan.writtenOn);
  const edith = await connectedTo({ shard: 'america' }, () => orderFor('Edith'));
  went("america: place Edith's order", edith.writtenOn);

  // Prisma merges the lookups of one tick into one statement. Here each shard gets its own.
  const lookups = ['europe', 'america'].map(async (shard) => ({
    shard,
    order: await connectedTo({ shard }, () => region.order.findUniqueOrThrow({ where: { id: 1 } })),
  }));
  for (const { shard, order } of await Promise.all(lookups)) {
    went(`${shard}, same tick: order 1 is ${order.customer}'s`, order.writtenOn);
  }
  await refused('no shard: list orders', () => region.order.findMany());
}
