import { expect, it } from '@jest/globals';
import { useApps } from '../cli/app';
import { onServer, PROJECTS, Site } from './support';

const newApp = useApps();

const appOn = (site: Site, files: Record<string, string> = {}) =>
  newApp({
    'config/database.yml': { development: { primary: site.entry() } },
    'app.cjs': `const ct = require('connects-to');
      const options = { database: { writing: 'primary' }, shardKey: 'tenantId', isolateRows: true };
      module.exports = { handler: new ct.ConnectionHandler(ct.loadConfigurations()), classes: [ct.ConnectsTo(options)(class Tenant {})] };`,
    ...files,
  });

it('prints, isolates and undoes', async () => {
  const site = await Site.create(PROJECTS);
  const app = appOn(site);

  expect((await app.run('db:isolate', '--app', 'app.cjs', '--dry-run')).stdout).toMatch(
    /^-- primary\nCREATE ROLE [^]*CREATE POLICY connects_to_tenant ON public.tasks [^]*6 tables would be isolated/,
  );
  await onServer(`ALTER ROLE ${site.users.owner} NOCREATEROLE`);
  const refused = await app.run('db:isolate', '--app', 'app.cjs');
  expect(refused.code).toBe(1);
  await onServer(refused.stdout.match(/^ *(CREATE ROLE|GRANT) .*;$/gm)?.join('') ?? '');
  const done = await app.run('db:isolate', '--app', 'app.cjs');
  expect(done).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(/✓ primary: 6 tables isolated\n! .*: plans\./),
  });
  expect(await site.ids(1, 'tasks')).toEqual([10]);
  expect((await app.run('db:isolate', '--undo')).stdout).toContain('✓ primary: undone');
  expect(await site.role()).toBeUndefined();
});

it('says that db:prepare isolated the tables that it built', async () => {
  const site = await Site.create();
  const app = appOn(site, { 'prisma/migrations/1_first/migration.sql': PROJECTS });

  const { stdout } = await app.run('db:prepare', '--app', 'app.cjs');

  expect(stdout).toMatch(/✓ primary: applied .*; 6 tables isolated\n/);
  expect(await site.ids(1, 'tasks')).toEqual([10]);
});
