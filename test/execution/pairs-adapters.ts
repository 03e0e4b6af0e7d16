import { ConnectsTo, type ConnectionHandler, type Roles } from 'connects-to';
import { createPool } from 'connects-to/pg';
import { createPrismaClient } from 'connects-to/prisma';
import { createDataSource } from 'connects-to/typeorm';
import type { PoolClient } from 'pg';
import { Column, Entity, ManyToOne, PrimaryColumn, type EntityManager } from 'typeorm';
import { PrismaClient, type Prisma } from '../prisma/generated/keyed/client';
import type { Case } from './pairs-cases';

export interface Row {
  readonly id: number;
  readonly text: string | null;
}

/** A pool, a client or a transaction of one adapter, in that adapter's own calls. */
export interface Handle {
  sql(text: string): Promise<unknown>;
  read(caller: { tenant: number; shard: string }): Promise<readonly Row[]>;
  /** One call for all the rows. */
  write(tenant: number, ids: readonly number[]): Promise<unknown>;
  transaction(fn: (handle: Handle) => Promise<void>): Promise<unknown>;
  /** Missing where the adapter has no client that keeps a session. */
  withClient?: (fn: (handle: Handle) => Promise<void>) => Promise<void>;
}

export interface App {
  readonly handler: ConnectionHandler;
  readonly Tenant: new () => object;
  /** The databases of the shard `one`, which also hold the global tables. */
  readonly globalRoles: Roles;
}

export const ADAPTERS: Record<Case['adapter'], (app: App) => Promise<Handle>> = {
  pg: openPg,
  TypeORM: openTypeorm,
  Prisma: openPrisma,
};

async function openPg({ handler, Tenant }: App): Promise<Handle> {
  const pool = createPool(handler, Tenant);
  const withClient = async (fn: (handle: Handle) => Promise<unknown>) => {
    const client = await pool.connect();
    await fn(onClient(client)).finally(() => client.release());
  };
  const statements = (target: Pick<PoolClient, 'query'>) => ({
    sql: (text: string) => target.query(text),
    read: async ({ tenant }: { tenant: number }) =>
      (await target.query<Row>('SELECT id, text FROM notes WHERE tenant = $1', [tenant])).rows,
    write: (tenant: number, ids: readonly number[]) =>
      target.query('INSERT INTO notes (tenant, id) SELECT $1, unnest($2::int[])', [tenant, ids]),
  });
  const onClient = (client: PoolClient, depth = 0): Handle => ({
    ...statements(client),
    async transaction(fn) {
      const [begin, commit, rollback] =
        depth === 0
          ? ['BEGIN', 'COMMIT', 'ROLLBACK']
          : [`SAVEPOINT s${depth}`, `RELEASE s${depth}`, `ROLLBACK TO s${depth}`];
      await client.query(begin);
      try {
        await fn(onClient(client, depth + 1));
      } catch (error) {
        await client.query(rollback);
        throw error;
      }
      await client.query(commit);
    },
  });
  return {
    ...statements(pool),
    transaction: (fn) => withClient((client) => client.transaction(fn)),
    withClient,
  };
}

async function openTypeorm({ handler, Tenant, globalRoles }: App): Promise<Handle> {
  @ConnectsTo({ database: globalRoles })
  @Entity('plans')
  class Plan {
    @PrimaryColumn() id!: number;
    @Column() name!: string;
  }
  @Entity('notes')
  class Note extends Tenant {
    @PrimaryColumn() id!: number;
    @Column() tenant!: number;
    @Column({ insert: false, update: false }) text!: string;
    @ManyToOne(() => Plan) plan!: Plan;
  }
  const dataSource = await createDataSource(handler, { entities: [Plan, Note] }).initialize();
  const on = (manager: EntityManager): Handle => ({
    sql: (text) => manager.query(text),
    // A filter on a global table is a join, which only the shard that shares its database can do.
    read: ({ tenant, shard }) =>
      manager.findBy(Note, { tenant, ...(shard === 'one' && { plan: { name: 'gold' } }) }),
    write: (tenant, ids) =>
      manager.save(
        Note,
        ids.map((id) => ({ id, tenant, plan: { id: 1 } })),
      ),
    transaction: (fn) => manager.transaction((inner) => fn(on(inner))),
  });
  return {
    ...on(dataSource.manager),
    async withClient(fn) {
      const runner = dataSource.createQueryRunner();
      await fn(on(runner.manager)).finally(() => runner.release());
    },
  };
}

async function openPrisma({ handler, Tenant }: App): Promise<Handle> {
  const on = (client: Prisma.TransactionClient): Handle => ({
    sql: async (text) => await client.$executeRawUnsafe(text),
    read: async ({ tenant }) => await client.note.findMany({ where: { tenant } }),
    async write(tenant, [id = 0, ...others]) {
      const create = others.map((other) => ({ id: other, tenant }));
      await client.note.create({
        data: { id, tenant, ...(create.length > 0 && { replies: { create } }) },
      });
    },
    transaction: (fn) => client.$transaction((inner) => fn(on(inner)), { timeout: 100_000 }),
  });
  return on(createPrismaClient(handler, Tenant, PrismaClient));
}
