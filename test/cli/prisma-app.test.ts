import { join } from 'node:path';
import { expect, it } from '@jest/globals';
import { useDatabases } from '../support/databases';
import { useApps, type App } from './app';

const { settings, query } = useDatabases(['one', 'two']);
const newApp = useApps();

/** Its key is the field `day`, which `@map` stores as `visit_day`. */
function prismaApp(exported: string): App {
  const client = join(__dirname, '../prisma/generated/spellings/client.ts');
  return newApp({
    'config/database.yml': { development: { one: settings('one'), two: settings('two') } },
    'app.ts': `import { ConnectionHandler, ConnectsTo, loadConfigurations } from 'connects-to';
      import { createPrismaClient } from 'connects-to/prisma';
      import { PrismaClient } from ${JSON.stringify(client)};
      const shards = { a: { writing: 'one' }, b: { writing: 'two' } };
      const Visits = ConnectsTo({ shards, shardKey: 'day', shardBy: () => 'a' })(class Visits {});
      const handler = new ConnectionHandler(loadConfigurations());
      const prisma = createPrismaClient(handler, Visits, PrismaClient);
      export default ${exported};`,
  });
}

it("knows a client's class and its models' key columns, with nothing listed", async () => {
  for (const name of ['one', 'two'])
    await query(name, "CREATE TABLE visits AS SELECT date '2026-01-01' AS visit_day");

  const report = await prismaApp('{ handler, prisma: prisma.$extends({}) }').json(
    'doctor',
    '--app',
    'app.ts',
  );

  expect(report).not.toHaveProperty('warnings');
  expect(report.databases).toMatchObject([
    { ok: true },
    { ok: false, error: expect.stringContaining('visits.visit_day: 1 of 1 sampled keys') },
  ]);
});

it('warns of a client that is not routed', async () => {
  const app = prismaApp('{ handler, prisma: { $transaction() {} } }');

  expect((await app.run('config', '--app', 'app.ts')).stderr).toContain('createPrismaClient');
});
