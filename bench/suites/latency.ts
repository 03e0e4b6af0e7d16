import type { Contender, Suite } from '../suite';
import { suite as prisma } from './prisma';
import { prepare, reset } from './shop-tables';
import { suite as typeorm } from './typeorm';

const WORKLOADS = ['TypeORM transaction', 'Prisma transaction'] as const;
type Workload = (typeof WORKLOADS)[number];

const contender =
  (name: string): Contender<Workload> =>
  async (setup) => ({
    'TypeORM transaction': (await typeorm.contenders[name]!(setup))['short transaction'],
    'Prisma transaction': (await prisma.contenders[name]!(setup))['short transaction'],
  });

export const suite: Suite<Workload> = {
  workloads: WORKLOADS,
  contenders: { bare: contender('bare'), routed: contender('routed') },
  baseline: 'bare',
  latencyMs: 2,
  prepare,
  reset,
};
