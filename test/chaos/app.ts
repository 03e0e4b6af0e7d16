import { ConnectionHandler, ConnectsTo, DatabaseConfigurations } from 'connects-to';
import { createPrismaClient } from 'connects-to/prisma';
import { createDataSource } from 'connects-to/typeorm';
import { Entity, PrimaryColumn } from 'typeorm';
import { PrismaClient } from '../prisma/generated/shard/client';
import type { Fleet } from './fleet';

/** The id of a row that is there before the run starts. */
export const OLD_ORDER = 0;

// With no unique index, a write that is sent twice leaves two rows.
export const SCHEMA = `
  CREATE TABLE orders (id int NOT NULL, note text);
  CREATE INDEX ON orders (id);
  INSERT INTO orders VALUES (${OLD_ORDER})`;

/** The same work through either ORM. */
export interface Orders {
  orm: string;
  has(id: number): Promise<boolean>;
  add(id: number): Promise<unknown>;
  addInTransaction(ids: number[]): Promise<unknown>;
}

export interface App {
  handler: ConnectionHandler;
  orms: Orders[];
}

@ConnectsTo({ database: { writing: 'primary', reading: ['replica_b', 'replica_c'] } })
abstract class ApplicationRecord {}

@Entity('orders')
class Order extends ApplicationRecord {
  @PrimaryColumn('int') id!: number;
}

/** Both ORMs on one handler, with every setting at its default. */
export async function openApp({ servers: [a, b, c] }: Fleet): Promise<App> {
  const hosts = [a, b, c].map(({ host, port }) => `${host}:${port}`).join(',');
  const chaos = {
    primary: { url: `postgres://${a.username}@${hosts}/postgres` },
    replica_b: { url: b.url(), replica: true },
    replica_c: { url: c.url(), replica: true },
  };
  const handler = new ConnectionHandler(
    new DatabaseConfigurations({ chaos }, { env: 'chaos', vars: {} }),
  );
  return { handler, orms: [await withTypeorm(handler), withPrisma(handler)] };
}

async function withTypeorm(handler: ConnectionHandler): Promise<Orders> {
  const dataSource = await createDataSource(handler, { entities: [Order] }).initialize();
  const orders = dataSource.getRepository(Order);
  return {
    orm: 'TypeORM',
    has: async (id) => (await orders.findOneBy({ id })) !== null,
    add: (id) => orders.insert({ id }),
    addInTransaction: (ids) =>
      dataSource.transaction(async (manager) => {
        for (const id of ids) await manager.insert(Order, { id });
      }),
  };
}

function withPrisma(handler: ConnectionHandler): Orders {
  const prisma = createPrismaClient(handler, ApplicationRecord, PrismaClient);
  const select = { id: true };
  // Prisma's own limits, of 2 s and 5 s, would hide what the library makes of a frozen server.
  const patience = { maxWait: 30_000, timeout: 30_000 };
  return {
    orm: 'Prisma',
    has: async (id) => (await prisma.order.findUnique({ where: { id }, select })) !== null,
    add: (id) => prisma.order.create({ data: { id }, select }),
    addInTransaction: (ids) =>
      prisma.$transaction(async (tx) => {
        for (const id of ids) await tx.order.create({ data: { id }, select });
      }, patience),
  };
}
