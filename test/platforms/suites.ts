import { afterEach, describe, expect, it, jest } from '@jest/globals';
import { doctor } from 'connects-to/tasks';
import { failoverSuite } from '../connections/failover-suite';
import { routingSuite } from '../routing/suite';
import { ownWritesSuite } from '../sessions/own-writes-suite';
import type { Replicated } from '../support/replicated';
import { useShop, WRITERS } from '../support/shop';
import { useWarnings } from '../support/warnings';

/** `PLATFORMS=all` runs every adapter on every platform, with as many rounds as elsewhere. */
export const IS_FULL_RUN = process.env.PLATFORMS === 'all';

const ADAPTERS = ['pg', 'prisma', 'typeorm'] as const;
type Adapter = (typeof ADAPTERS)[number];
type Shops = { ormOf: Parameters<typeof routingSuite>[1] };

/** The three promises, on one platform's servers. */
export function platformSuites(cluster: Replicated, adapter: Adapter): void {
  // Keeps the warnings of undeclared poolers out of the log.
  useWarnings();

  it('gives the app no special rights', async () => {
    const { rows } = await cluster
      .connect()
      .pool.query('SELECT rolsuper, rolreplication FROM pg_roles WHERE rolname = session_user');

    expect(rows).toEqual([{ rolsuper: false, rolreplication: false }]);
  });

  it('passes doctor, which names an undeclared pooler and a weaker guarantee', async () => {
    const { pooling, hasPositions } = cluster.platform;
    const pooler = pooling && cluster.entry('primary').pgbouncer === undefined ? ['pooler'] : [];
    const ofReplica = [...(hasPositions ? [] : ['guarantees']), ...pooler];

    const { ok, databases } = await doctor(cluster.connect().handler);

    const warned = databases.map(({ checks }) =>
      checks?.filter(({ level }) => level !== 'ok').map(({ check }) => check),
    );
    expect([ok, warned]).toEqual([true, [pooler, ofReplica, ofReplica]]);
  });

  for (const name of IS_FULL_RUN ? ADAPTERS : [adapter]) {
    const databases = cluster.databases(WRITERS);
    describe(`routing through ${name}`, () => {
      // Only the ORM that a file uses is loaded.
      const { ormOf } = jest.requireActual<Shops>(`../${name}/shop`);
      // On a busy machine, a replica that answers its probe late would rightly lose reads to the writer.
      const shop = useShop({ probe_timeout: 60 }, databases);
      // So would one that is put to sleep, as after each test, in the middle of its probe's login.
      afterEach(() => shop.handler.health());
      routingSuite(shop, ormOf, IS_FULL_RUN ? {} : { operations: 1000 });
    });
  }
  describe('own writes', () => {
    ownWritesSuite(cluster, IS_FULL_RUN ? {} : { rounds: 20 });
  });
  describe('replicas', () => {
    failoverSuite(cluster);
  });
}
