import { AppProcess, type AppName } from '../requests/app-process';
import { createSender } from '../requests/sender';
import type { Contender, Operation, Suite } from '../suite';
import { CUSTOMERS, prepare, reset } from './shop-tables';

const WORKLOADS = ['TypeORM GET', 'TypeORM POST', 'Prisma GET', 'Prisma POST'] as const;
type Workload = (typeof WORKLOADS)[number];

/** The contender's own process only makes the load, and the app gets another. */
function loadOn(name: AppName): Contender<Workload> {
  return async (setup) => {
    const app = new AppProcess(name, setup);
    const send = createSender(await app.port, { 'x-tenant': 'one' });
    const ofApp = (operation: Operation) => Object.assign(operation, { usage: () => app.usage() });
    const get = (orm: string) => ofApp((n) => send(`/${orm}/customers/${n % CUSTOMERS}`));
    const post = (orm: string) =>
      ofApp((n) => send(`/${orm}/visits`, { customerId: n % CUSTOMERS }));
    return {
      'TypeORM GET': get('typeorm'),
      'TypeORM POST': post('typeorm'),
      'Prisma GET': get('prisma'),
      'Prisma POST': post('prisma'),
    };
  };
}

export const suite: Suite<Workload> = {
  workloads: WORKLOADS,
  contenders: { bare: loadOn('bare'), routed: loadOn('routed') },
  baseline: 'bare',
  onlySendsLoad: true,
  prepare,
  reset,
};
