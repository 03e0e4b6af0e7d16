import { PrismaPg } from '@prisma/adapter-pg';
import { Pool } from 'pg';
import { DataSource, EntitySchema, In } from 'typeorm';
import { PrismaClient } from '../generated/shop/client';
import { KEEP_IDLE } from '../suites/ways';

export const WORKLOADS = [
  '10 MB INSERT',
  '20,000 statements',
  '20,000 statements in BEGIN and COMMIT',
  '50,000 keys, TypeORM',
  '50,000 keys, Prisma',
] as const;

export type Workload = (typeof WORKLOADS)[number];

/** Builds an input, which is not measured, and gives the call that sends it. */
export type Prepare = () => () => Promise<unknown>;

export interface Addresses {
  /** The database of a bare contender, which has every customer. */
  readonly whole: string;
  readonly shards: Readonly<Record<string, string>>;
}

export const SHARDS = ['one', 'two'];
export const KEYS = 50_000;
export const CUSTOMERS = 1000;
const ROWS = 480_000;
const STATEMENTS = 20_000;

interface Customer {
  id: number;
  name: string;
}

interface Clients {
  readonly pool: { query(sql: string): Promise<unknown> };
  readonly dataSource: DataSource;
  readonly prisma: PrismaClient;
}

const customers = new EntitySchema<Customer>({
  name: 'customers',
  columns: { id: { type: 'int', primary: true }, name: { type: 'text' } },
});

export async function bare({ whole: url }: Addresses): Promise<Record<Workload, Prepare>> {
  return workloads({
    pool: new Pool({ connectionString: url, ...KEEP_IDLE }),
    dataSource: new DataSource({ type: 'postgres', url, entities: [customers], extra: KEEP_IDLE }),
    prisma: new PrismaClient({ adapter: new PrismaPg({ connectionString: url, ...KEEP_IDLE }) }),
  });
}

export async function routed({ whole, shards }: Addresses): Promise<Record<Workload, Prepare>> {
  const { byHash, ConnectionHandler, ConnectsTo, DatabaseConfigurations } =
    await import('connects-to');
  const { createPool } = await import('connects-to/pg');
  const { createDataSource } = await import('connects-to/typeorm');
  const { createPrismaClient } = await import('connects-to/prisma');
  const handler = new ConnectionHandler(
    new DatabaseConfigurations({ bench: { whole, ...shards } }, { env: 'bench', vars: {} }),
  );
  abstract class WholeRecord {}
  ConnectsTo({ database: { writing: 'whole' } })(WholeRecord);
  ConnectsTo({
    shards: Object.fromEntries(SHARDS.map((name) => [name, { writing: name }])),
    shardBy: byHash({ shards: SHARDS }),
    shardKey: 'id',
  })(customers);
  return workloads({
    pool: createPool(handler, WholeRecord),
    dataSource: createDataSource(handler, { entities: [customers] }),
    prisma: createPrismaClient(handler, customers, PrismaClient),
  });
}

async function workloads(clients: Clients): Promise<Record<Workload, Prepare>> {
  const { pool, dataSource, prisma } = clients;
  const repository = (await dataSource.initialize()).getRepository(customers);
  const ids = Array.from({ length: KEYS }, (_, id) => id);
  const insert = 'INSERT INTO notes (id, kind, body) VALUES ';
  const joined = (length: number, piece: (n: number) => string, glue: string): string =>
    Array.from({ length }, (_, n) => piece(n)).join(glue);
  const script = (): string => joined(STATEMENTS, (n) => `${insert}(${n}, 'a', 'hello');`, '\n');
  // Each round has a new string, so that nothing learned about the last one can be reused.
  const sending =
    (build: () => string): Prepare =>
    () => {
      const sql = build();
      return () => pool.query(sql);
    };

  return {
    '10 MB INSERT': sending(() => insert + joined(ROWS, (n) => `(${n},'a','hello')`, ',')),
    '20,000 statements': sending(script),
    '20,000 statements in BEGIN and COMMIT': sending(() => `BEGIN;\n${script()}\nCOMMIT;`),
    '50,000 keys, TypeORM': () => () => everyCustomer(repository.findBy({ id: In(ids) })),
    '50,000 keys, Prisma': () => () =>
      everyCustomer(prisma.customer.findMany({ where: { id: { in: ids } } })),
  };
}

async function everyCustomer(found: Promise<Customer[]>): Promise<void> {
  const { length } = await found;
  if (length !== CUSTOMERS) throw new Error(`Found ${length} of ${CUSTOMERS} customers.`);
}
