import { markdownTable } from './markdown-table';
import type { Entry } from './compare';
import type { Result } from './report';

const CLIENTS = ['TypeORM', 'Prisma', 'pg'] as const;
type Client = (typeof CLIENTS)[number];

/** One row of the headline table: a measure for each client that it applies to. */
interface Aim {
  title: string;
  callers: number;
  /** One for all clients, or one for each in their order. */
  aims: readonly number[];
  /** The suite and its workload. */
  where(client: Client): readonly [string, string] | undefined;
  contender?: string;
  /** Compares p99 and not throughput. Bare's is divided by routed's, so that more is better here too. */
  ofLatency?: boolean;
}

/** One client's ratio against bare, with quartiles, beside the control's median. */
export interface Figure {
  title: string;
  client: Client;
  aim: number;
  ratios: readonly number[];
  control: number;
}

const shop = (workload: string) => (client: Client) => [client.toLowerCase(), workload] as const;
const each = (suite: string, kind: string) => (client: Client) =>
  [suite, `${client} ${kind}`] as const;
const nest = (method: string) => (client: Client) =>
  client === 'pg' ? undefined : each('nestjs', method)(client);
const read = shop('read by key');

const AIMS: readonly Aim[] = [
  { title: 'Read by key, 64 callers', callers: 64, aims: [1.3, 1.8, 2], where: read },
  { title: 'Read by key, 8 callers', callers: 8, aims: [1, 1.2, 1.2], where: read },
  { title: 'Read by key, one caller', callers: 1, aims: [0.92], where: read },
  { title: '64 callers, behind 2 ms', callers: 64, aims: [3], where: each('latency', 'read') },
  {
    title: '8 callers, prepared statements',
    callers: 8,
    aims: [1.3],
    where: read,
    contender: 'routed, prepared',
  },
  {
    title: 'p99 among slow reads, same load',
    callers: 64,
    aims: [1],
    where: each('slow-reads', 'burst'),
    ofLatency: true,
  },
  {
    title: 'p99 among slow reads, flat out',
    callers: 64,
    aims: [1],
    where: each('slow-reads', 'read'),
    ofLatency: true,
  },
  { title: 'Insert, 8 callers', callers: 8, aims: [0.92], where: shop('insert') },
  {
    title: 'Short transaction, 8 callers',
    callers: 8,
    aims: [0.92],
    where: shop('short transaction'),
  },
  { title: 'NestJS GET, 64 callers', callers: 64, aims: [1], where: nest('GET') },
  { title: 'NestJS POST, 64 callers', callers: 64, aims: [0.85], where: nest('POST') },
];

const MEASURES = AIMS.flatMap((row) =>
  CLIENTS.flatMap((client, at) => {
    const [suite, workload] = row.where(client) ?? [];
    const { contender = 'routed', aims } = row;
    const aim = aims[at] ?? aims[0] ?? NaN;
    return suite && workload ? [{ ...row, client, suite, workload, contender, aim }] : [];
  }),
);

/** What each suite must run for the headline table. */
export function entriesOfAims(): Map<string, Entry[]> {
  const suites = new Map<string, Entry[]>();
  for (const { suite, workload, callers, contender } of MEASURES) {
    const entries = suites.get(suite) ?? [];
    const same = entries.find((entry) => entry.workload === workload && entry.callers === callers);
    if (same) same.contenders = [...same.contenders, contender];
    else suites.set(suite, [...entries, { workload, callers, contenders: [contender] }]);
  }
  return suites;
}

export function figuresOf(results: Map<string, Result[]>): Figure[] {
  return MEASURES.map(({ title, client, aim, suite, workload, callers, contender, ofLatency }) => {
    const ratiosOf = (name: string): number[] => {
      const result = results
        .get(suite)
        ?.find((r) => r.workload === workload && r.callers === callers && r.contender === name);
      return (ofLatency ? result?.latencyRatios : result?.ratios) ?? [];
    };
    const control = ratiosOf('bare (control)')[1] ?? NaN;
    return { title, client, aim, ratios: ratiosOf(contender), control };
  });
}

export function aimsTable(figures: readonly Figure[]): string {
  const rows = AIMS.map(({ title, aims }) => {
    const own = figures.filter((figure) => figure.title === title);
    const cells = CLIENTS.map((name) => {
      const figure = own.find(({ client }) => client === name);
      const found = figure?.ratios[1]?.toFixed(2);
      return figure ? `${found}×${Number(found) < figure.aim ? ' (missed)' : ''}` : '';
    });
    const noise = Math.max(...own.map(({ control }) => Math.abs(control - 1)));
    return [title, ...cells, `${aims.join(', ')}×`, `${(noise * 100).toFixed(0)}%`];
  });
  return markdownTable(['Against bare', ...CLIENTS, 'Aim', 'Control off by'], rows);
}
