import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { connectedTo, ConnectionHandler, ConnectsTo, DatabaseConfigurations } from 'connects-to';
import { acrossShards as prismaAcross, createPrismaClient } from 'connects-to/prisma';
import { acrossShards, createDataSource } from 'connects-to/typeorm';
import { median } from 'simple-statistics';
import { EntitySchema } from 'typeorm';
import { startProxy, type Server } from '../../test/cluster';
import { query } from '../../test/cluster/query';
import { PrismaClient } from '../generated/events/client';
import { markdownTable } from '../markdown-table';

const SHARDS = Array.from({ length: 8 }, (_, at) => `shard_${at}`);
const ADDED_LATENCY_MS = 20;
const WARM_UP_ROUNDS = 40;
const HEAP_SAMPLES = 10;

interface Event {
  id: number;
  at: Date;
  note: string;
}

/** Tables of a top-100 by time against one shard's, and of the heap while every row is merged. */
export async function compareAcrossShards(
  server: Server,
  { rows, rounds }: { rows: number; rounds: number },
): Promise<string> {
  for (const [at, database] of SHARDS.entries()) {
    await server.query(`CREATE DATABASE ${database}`);
    await query(
      { host: server.host, port: server.port, database },
      `CREATE TABLE events (id int PRIMARY KEY, at timestamptz NOT NULL, note text NOT NULL);
       INSERT INTO events SELECT n, now() - random() * interval '30 days', md5(n::text)
         FROM generate_series(${at + 1}, ${rows}, ${SHARDS.length}) AS n;
       CREATE INDEX ON events (at, id); ANALYZE events`,
    );
  }
  const proxy = await startProxy(server);
  const urlOf = (name: string): string =>
    server.url(name).replace(`:${server.port}/`, `:${proxy.port}/`);
  const bench = Object.fromEntries(SHARDS.map((name) => [name, { url: urlOf(name) }]));
  const handler = new ConnectionHandler(new DatabaseConfigurations({ bench }, { env: 'bench' }));
  const schema = new EntitySchema<Event>({
    name: 'events',
    columns: {
      id: { type: 'int', primary: true },
      at: { type: 'timestamptz' },
      note: { type: 'text' },
    },
  });
  ConnectsTo({ shards: Object.fromEntries(SHARDS.map((name) => [name, { writing: name }])) })(
    schema,
  );
  const dataSource = await createDataSource(handler, { entities: [schema] }).initialize();
  const events = dataSource.getRepository(schema);
  const prisma = createPrismaClient(handler, schema, PrismaClient);

  const [order, orderBy] = [{ at: 'DESC' }, { at: 'desc' }] as const;
  const contenders = [
    {
      name: 'TypeORM',
      one: (): Promise<Event[]> => events.find({ order, take: 100 }),
      all: (): Promise<Event[]> => acrossShards(events).find({ order, take: 100 }),
      every: (): AsyncIterable<Event> => acrossShards(events).iterate({ order }),
    },
    {
      name: 'Prisma',
      one: (): Promise<Event[]> => prisma.event.findMany({ orderBy, take: 100 }),
      all: (): Promise<Event[]> => prismaAcross(prisma).event.findMany({ orderBy, take: 100 }),
      every: (): AsyncIterable<Event> => prismaAcross(prisma).event.iterate({ orderBy }),
    },
  ];

  const latencies: string[][] = [];
  const heaps: string[][] = [];
  proxy.latencyMs = ADDED_LATENCY_MS;
  for (const { name, one, all } of contenders) {
    const pairs: [number, number][] = [];
    for (let round = -WARM_UP_ROUNDS; round < rounds; round++) {
      const single = await timed(() => connectedTo({ shard: SHARDS[0] as string }, one));
      const merged = await timed(all);
      if (round >= 0) pairs.push([single, merged]);
    }
    const [single, merged] = [median(pairs.map(([ms]) => ms)), median(pairs.map(([, ms]) => ms))];
    latencies.push([name, single.toFixed(1), merged.toFixed(1), (merged / single).toFixed(2)]);
  }
  proxy.latencyMs = 0;
  for (const { name, every } of contenders) heaps.push([name, ...(await heapOf(every(), rows))]);

  await handler.close();
  await proxy.close();
  return [
    markdownTable(['Top 100', 'One shard, ms', '8 shards, ms', 'Ratio'], latencies),
    markdownTable(
      ['iterate', 'Rows', 'Seconds', 'Heap at 10%, MB', 'Highest, MB', 'At 90%, MB'],
      heaps,
    ),
  ].join('\n\n');
}

async function timed(work: () => Promise<unknown>): Promise<number> {
  const began = performance.now();
  await work();
  return performance.now() - began;
}

async function heapOf(events: AsyncIterable<Event>, rows: number): Promise<string[]> {
  setFlagsFromString('--expose-gc');
  const collect = runInNewContext('gc') as () => void;
  const samples: number[] = [];
  const began = performance.now();
  let [count, latest] = [0, Infinity];
  for await (const { at } of events) {
    if (at.getTime() > latest) throw new Error(`Row ${count + 1} is out of order.`);
    latest = at.getTime();
    if (++count % Math.ceil(rows / HEAP_SAMPLES) !== 0 || count === rows) continue;
    collect();
    samples.push(process.memoryUsage().heapUsed / 2 ** 20);
  }
  const shown = [samples[0], Math.max(...samples), samples.at(-1)];
  const seconds = ((performance.now() - began) / 1000).toFixed(0);
  return [String(count), seconds, ...shown.map((megabytes) => megabytes?.toFixed(0) ?? '')];
}
