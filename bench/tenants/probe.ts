// Compiled alone and run by plain Node, so this file can import only packages.
import assert from 'node:assert/strict';
import {
  byDirectory,
  connectedTo,
  ConnectionHandler,
  ConnectsTo,
  DatabaseConfigurations,
  type DatabaseSettings,
} from 'connects-to';

export interface Assignment {
  client: keyof typeof clients;
  /** The generated Prisma client's folder. */
  prisma: string;
  databases: Record<string, DatabaseSettings>;
  /** The directory's kind, and the shards that the class declares. */
  kind: string;
  shards: string[];
  /** Request number n is for the key `t${n % keys}`. */
  keys: number;
  requests: number;
  callers: number;
  /** How many times the heap is measured, at even steps. The last is at the end. */
  samples: number;
}

export interface Outcome {
  heaps: number[];
  failed: number;
  firstFailure: string | undefined;
  seconds: number;
}

interface Site {
  name: string;
}
/** Reads the one row of a view that names its database. */
type Read = () => Promise<Site | undefined>;
type RecordClass = abstract new () => object;

const clients = {
  async pg(handler: ConnectionHandler, TenantRecord: RecordClass): Promise<Read> {
    const pool = (await import('connects-to/pg')).createPool(handler, TenantRecord);
    return async () => (await pool.query<Site>('SELECT name FROM site')).rows[0];
  },

  async TypeORM(handler: ConnectionHandler, TenantRecord: RecordClass): Promise<Read> {
    const { EntitySchema } = await import('typeorm');
    const { createDataSource } = await import('connects-to/typeorm');
    const site = new EntitySchema<Site>({
      name: 'site',
      columns: { name: { type: 'text', primary: true } },
    });
    const options = { entities: [site], defaultClass: TenantRecord };
    const sites = (await createDataSource(handler, options).initialize()).getRepository(site);
    return async () => (await sites.find())[0];
  },

  async Prisma(
    handler: ConnectionHandler,
    TenantRecord: RecordClass,
    folder: string,
  ): Promise<Read> {
    const { createPrismaClient } = await import('connects-to/prisma');
    const { PrismaClient } = (await import(folder)) as {
      PrismaClient: new (options: object) => { site: { findFirstOrThrow(): Promise<Site> } };
    };
    const prisma = createPrismaClient(handler, TenantRecord, PrismaClient);
    return () => prisma.site.findFirstOrThrow();
  },
};

async function heapUsed(): Promise<number> {
  assert(gc, 'Node needs --expose-gc.');
  // The second collection frees what the first one's finalizers let go.
  await gc({ execution: 'async', type: 'major' });
  gc();
  return process.memoryUsage().heapUsed;
}

async function probe(assignment: Assignment): Promise<void> {
  const { databases, kind, shards, keys, requests, callers, samples } = assignment;
  abstract class TenantRecord {}
  ConnectsTo({
    shards: Object.fromEntries(shards.map((name) => [name, { writing: name }])),
    shardBy: byDirectory({ database: 'primary', kind }),
  })(TenantRecord);
  const handler = new ConnectionHandler(
    new DatabaseConfigurations({ bench: databases }, { env: 'bench', vars: {} }),
  );
  const read = await clients[assignment.client](handler, TenantRecord, assignment.prisma);

  const outcome: Outcome = { heaps: [], failed: 0, firstFailure: undefined, seconds: 0 };
  async function request(n: number): Promise<void> {
    const index = n % keys;
    const expected = shards[index % shards.length] ?? `tenant_t${index}`;
    try {
      assert.equal((await connectedTo({ key: `t${index}` }, read))?.name, expected);
    } catch (error) {
      outcome.failed++;
      outcome.firstFailure ??= String(error);
    }
  }

  let sent = 0;
  for (let sample = 1; sample <= samples; sample++) {
    const started = performance.now();
    await Promise.all(
      Array.from({ length: callers }, async () => {
        while (sent < (requests * sample) / samples) await request(sent++);
      }),
    );
    outcome.seconds += (performance.now() - started) / 1000;
    outcome.heaps.push(await heapUsed());
  }

  // A use after the collection keeps it from freeing the client itself.
  await request(0);
  await handler.close();
  process.send?.(outcome, () => process.exit());
}

process.on('disconnect', () => process.exit());
process.once('message', (assignment) => void probe(assignment as Assignment));
