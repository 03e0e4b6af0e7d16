import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from '@jest/globals';
import { acrossTenants, byDirectory, byList, connectedTo } from 'connects-to';
import { createPool } from 'connects-to/pg';
import * as tasks from 'connects-to/tasks';
import { beginSandbox, truncateAll, useWorkerDatabases } from 'connects-to/testing';
import { createDataSource } from 'connects-to/typeorm';
import { EntitySchema } from 'typeorm';
import { useWarnings } from '../support/warnings';
import {
  appOf,
  closeAppsAfterEach,
  onServer,
  Project,
  PROJECTS,
  Site,
  type App,
  type Login,
} from './support';

closeAppsAfterEach();
const warnings = useWarnings();

const NOT_ISOLATED = { code: 'NOT_ISOLATED' };
const TABLES = { plans: 'global' } as const;

async function passing(report: Promise<tasks.TaskReport>): Promise<void> {
  expect((await report).databases.flatMap(({ error }) => error ?? [])).toEqual([]);
}

describe('migrations of an isolated database, without the app', () => {
  // It commits, and so shows the tables as the app finds them between two migrations.
  const PROBE = `DO $$ BEGIN
    PERFORM set_config('role', (SELECT roles[1] FROM pg_policies WHERE policyname = 'connects_to_tenant' LIMIT 1), true);
    PERFORM set_config('connects_to.key', '1', true);
    ASSERT (SELECT count(*) FROM tasks) = 1; ASSERT (SELECT count(*) FROM events_low) = 1;
    RESET role;
  END $$`;
  const STEPS = [
    'ALTER TABLE projects ALTER tenant_id TYPE text',
    'ALTER TABLE projects ALTER id TYPE bigint',
    'ALTER TABLE events ALTER tenant_id TYPE bigint',
    'ALTER TABLE tasks DISABLE ROW LEVEL SECURITY',
    'ALTER TABLE label_names DROP CONSTRAINT label_names_label_id_fkey',
    'ALTER TABLE task_labels DROP label_id',
    'DROP TABLE labels',
  ];
  const ADDED = `
    CREATE TABLE notes (id serial, task_id int NOT NULL REFERENCES tasks); CREATE TABLE countries (id serial);
    CREATE TABLE events_high PARTITION OF events FOR VALUES FROM (100) TO (200);
    INSERT INTO notes (task_id) VALUES (10), (20); INSERT INTO events VALUES (110, 1), (120, 2)`;

  it.each([
    ['Prisma', (project: Project) => project.addPrisma(STEPS.join(';\n')), 'addPrisma'],
    ['TypeORM', (project: Project) => project.addTypeorm(STEPS), 'addTypeorm'],
    [
      'TypeORM with no transaction',
      (project: Project) => project.addTypeorm([...STEPS, PROBE], 'transaction = false;'),
      'addTypeorm',
    ],
  ] as const)('change keys, drop parents and add tables, with %s', async (_, addSteps, add) => {
    const site = await Site.create();
    const app = site.app('plain', { tables: TABLES });
    const project = new Project();
    const addOne = (sql: string): void =>
      add === 'addPrisma' ? project.addPrisma(sql) : project.addTypeorm([sql]);
    addOne(PROJECTS);
    await passing(tasks.migrate(app.configurations, { root: project.root }));
    await app.isolate();
    expect(await app.ids(1, 'tasks')).toEqual([10]);
    addSteps(project);
    for (const sql of [PROBE, ADDED]) addOne(sql);
    await site.sql(`GRANT ${await site.role()}_users TO ${site.users.owner}`);

    await passing(tasks.migrate(app.configurations, { root: project.root }));

    for (const table of ['projects', 'tasks', 'task_labels', 'events_low'])
      expect(await app.ids(1, table)).toEqual([10]);
    expect(await app.ids(2, 'notes')).toEqual([2]);
    expect(await app.ids(2, 'events_high')).toEqual([120]);
    expect((await app.pool.query('INSERT INTO countries DEFAULT VALUES')).rowCount).toBe(1);
    await expect(app.ids(1, 'label_names')).rejects.toMatchObject(NOT_ISOLATED);
    expect(warnings).toEqual([
      expect.stringMatching(/every tenant sees all of them: countries\./),
      expect.stringContaining('label_names is closed'),
    ]);
  });

  it("follow a renamed key and the app's new policy, and cover what came before a failure", async () => {
    const site = await Site.create();
    const app = site.app('owner', { tables: TABLES });
    const project = new Project();
    project.addPrisma(PROJECTS);
    await passing(tasks.prepareDatabases(app.handler, { root: project.root }));
    expect(await app.ids(1, 'tasks')).toEqual([10]);
    project.addPrisma(`ALTER TABLE projects RENAME tenant_id TO org;
      CREATE POLICY few ON labels USING (id > 1); CREATE VIEW keys AS SELECT tenant_id FROM events;
      CREATE TABLE notes (id int, tenant_id int); INSERT INTO notes VALUES (1, 1), (2, 2)`);
    project.addPrisma('ALTER TABLE events DROP tenant_id');

    const { databases } = await tasks.migrate(app.configurations, { root: project.root });

    expect(databases[0]?.error).toContain('view keys depends on column tenant_id');
    for (const table of ['projects', 'tasks', 'labels', 'events'])
      expect(await app.ids(1, table)).toEqual([10]);
    expect(await app.ids(1, 'notes')).toEqual([1]);
  });

  it('roll back, and a dry run changes nothing', async () => {
    const site = await Site.create();
    const app = site.app('plain', { tables: TABLES });
    const project = new Project();
    const { root } = project;
    project.addPrisma(PROJECTS);
    await passing(tasks.prepareDatabases(app.handler, { root }));
    project.addPrisma('ALTER TABLE projects ALTER tenant_id TYPE text');
    project.write(
      'prisma/migrations/2_step/down.sql',
      'ALTER TABLE projects ALTER tenant_id TYPE int USING tenant_id::int',
    );
    const policies = (): Promise<unknown> => site.sql('SELECT oid FROM pg_policy ORDER BY 1');
    const before = await policies();

    await passing(tasks.migrate(app.configurations, { root, dryRun: true }));
    expect(await policies()).toEqual(before);
    await passing(tasks.migrate(app.configurations, { root }));
    expect(await app.ids('01', 'projects')).toEqual([]);
    await passing(tasks.rollback(app.configurations, { root }));

    expect(await app.ids(2, 'projects')).toEqual([20]);
    expect((await app.isolate()).sql).toEqual([]);
  });

  it('are the ones to cover a table that was made by hand', async () => {
    const site = await Site.create(PROJECTS);
    const app = site.app('owner', { tables: TABLES });
    const uncovered = async (): Promise<unknown> => {
      const { databases } = await tasks.doctor(app.handler);
      return databases[0]?.checks?.flatMap(({ check, level, message }) =>
        check === 'isolation' && level === 'error' ? message : [],
      );
    };
    await app.isolate();
    await site.sql(
      'CREATE TABLE notes (id int, tenant_id int); INSERT INTO notes VALUES (1, 1), (2, 2)',
    );
    await expect(app.ids(1, 'notes')).rejects.toMatchObject(NOT_ISOLATED);
    expect(await uncovered()).toEqual([expect.stringContaining('it has no policy: notes')]);

    await passing(tasks.migrate(app.configurations, { root: new Project().root }));

    expect(await app.ids(1, 'notes')).toEqual([1]);
    expect(await uncovered()).toEqual([]);
    await site.sql("UPDATE connects_to.versions SET version = 9 WHERE name = 'isolation record'");
    await expect(app.isolate()).rejects.toThrow('Upgrade connects-to');
  });
});

it("refuses the views and functions over a tenant's table until db:isolate has run", async () => {
  const site = await Site.create(`${PROJECTS}
    CREATE VIEW listed WITH (security_invoker) AS SELECT id FROM tasks;
    CREATE FUNCTION listing() RETURNS TABLE (id int) LANGUAGE plpgsql AS 'BEGIN RETURN QUERY TABLE Listed; END';
    CREATE FUNCTION parsed() RETURNS TABLE (id int) BEGIN ATOMIC SELECT id FROM projects; END;
    CREATE VIEW called WITH (security_invoker) AS SELECT id FROM listing();
    CREATE PROCEDURE wipe() LANGUAGE sql AS 'DELETE FROM "events"';
    CREATE VIEW offers AS TABLE plans;
    CREATE FUNCTION offering() RETURNS TABLE (id int) LANGUAGE sql AS 'TABLE offers'`);
  const app = site.app('owner', { tables: TABLES });
  const run = (sql: string) => connectedTo({ key: 1 }, () => app.pool.query(sql));
  const readers = ['listed', 'listing()', 'public.parsed()', 'called'];

  for (const reader of readers)
    await expect(app.ids(1, reader)).rejects.toMatchObject(NOT_ISOLATED);
  for (const sql of ['CALL wipe()', 'DO $$ BEGIN DELETE FROM events; END $$'])
    await expect(run(sql)).rejects.toMatchObject(NOT_ISOLATED);
  expect(await site.sql('TABLE events')).toHaveLength(2);
  expect([await app.ids(1, 'offers'), await app.ids(1, 'offering()')]).toEqual([[1], [1]]);
  await run('DO $$ BEGIN PERFORM FROM plans; END $$');

  await app.isolate();
  for (const reader of readers) expect(await app.ids(1, reader)).toEqual([10]);
});

describe("a view that can show every tenant's rows", () => {
  const named = (messages: readonly string[] = []): string[] =>
    messages.flatMap((message) => /The view (.*) is not isolated,/.exec(message)?.[1] ?? []);

  it('is named by db:isolate, until it reads as its caller or is accepted', async () => {
    const site = await Site.create(`${PROJECTS}
      CREATE SCHEMA "Other Place";
      CREATE VIEW "Other Place"."All Tasks" AS SELECT id FROM tasks;
      CREATE VIEW wrapped AS TABLE "Other Place"."All Tasks";
      CREATE MATERIALIZED VIEW stored AS SELECT id FROM projects;
      CREATE VIEW offers AS TABLE plans`);
    await site.sql('CREATE VIEW unused AS TABLE projects', 'superuser');
    const app = site.app('plain', { tables: TABLES });

    const found = (await app.isolate()).warnings;

    expect(named(found)).toEqual(['"Other Place"."All Tasks"', 'stored', 'wrapped']);
    const [cure] = /ALTER VIEW .*?\)/.exec(String(found)) ?? [];
    await site.sql(`${cure}; COMMENT ON MATERIALIZED VIEW stored IS 'doctor: accepted'`);
    expect(named((await app.isolate()).warnings)).toEqual([]);
    expect(await app.ids(1, 'wrapped')).toEqual([10]);
  });

  it("is named by a migration and keeps serving, even if it is another user's", async () => {
    const site = await Site.create();
    const app = site.app('plain', { tables: TABLES });
    const project = new Project();
    project.addPrisma(`${PROJECTS} CREATE VIEW listed WITH (security_invoker) AS TABLE projects`);
    await passing(tasks.prepareDatabases(app.handler, { root: project.root }));
    expect(warnings).toEqual([]);
    await site.sql(
      `CREATE VIEW theirs AS TABLE projects; GRANT SELECT ON theirs TO ${await site.role()}, ${site.users.plain}`,
      'superuser',
    );
    project.addPrisma(`CREATE OR REPLACE VIEW listed AS
      SELECT * FROM projects WHERE tenant_id::text = current_setting('connects_to.key')`);

    await passing(tasks.migrate(app.configurations, { root: project.root }));

    expect(named(warnings)).toEqual(['listed', 'theirs']);
    expect(await app.ids(1, 'listed')).toEqual([10]);
  });

  it("is named by the first db:isolate, though it lies outside its table's schema", async () => {
    const entries = 'CREATE TABLE entries (id int, tenant_id int NOT NULL)';
    const site = await Site.create(`CREATE SCHEMA one ${entries}; CREATE SCHEMA two ${entries};
      CREATE VIEW of_one AS TABLE one.entries; CREATE VIEW of_two AS TABLE two.entries`);
    const entry = (schema: string): object => ({ ...site.entry(), schema_search_path: schema });
    const shards = { one: { writing: 'one' }, two: { writing: 'two' } };
    const app = appOf({ one: entry('one'), two: entry('two') }, { shards, shardBy: () => 'one' });

    const { databases } = await tasks.isolate(app.handler);

    expect(databases.map((one) => named(one.warnings))).toEqual([
      ['public.of_one'],
      ['public.of_two'],
    ]);
  });
});

it('holds a pool with no class to its key, on one database', async () => {
  const app = (await Site.create(PROJECTS)).app('owner');
  await app.isolate();
  const pool = createPool(app.handler);

  const { rows } = await connectedTo({ key: 2 }, () => pool.query('SELECT id FROM tasks'));

  expect(rows).toEqual([{ id: 20 }]);
});

describe('a table that another tool has migrated', () => {
  it('is refused though it is granted to PUBLIC, while a global one serves', async () => {
    const site = await Site.create(`${PROJECTS} GRANT SELECT ON plans TO PUBLIC`);
    const app = site.app('owner', { tables: TABLES });
    await app.isolate();
    await site.sql(`ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO PUBLIC;
      CREATE TABLE notes AS TABLE projects; CREATE TABLE pins (id int, task_id int NOT NULL REFERENCES tasks);
      CREATE TABLE events_high PARTITION OF events FOR VALUES FROM (100) TO (200)`);

    for (const table of ['notes', 'pins', 'public.events_high'])
      await expect(app.ids(1, table)).rejects.toMatchObject(NOT_ISOLATED);
    expect([await app.ids(1, 'plans'), await app.ids(1, 'tasks')]).toEqual([[1], [10]]);
    await app.isolate();
    expect(await app.ids(1, 'notes')).toEqual([10]);
  });

  it("is refused where it was global, and TypeORM's synchronize has given it a key", async () => {
    const site = await Site.create(`${PROJECTS} CREATE TABLE notes (id int PRIMARY KEY)`);
    const app = site.app('owner');
    await app.isolate();
    // The pool's first statement comes before the handler has met the entities.
    await app.ids(1, 'plans');
    const entities = ['notes', 'pins'].map(
      (name) =>
        new EntitySchema<{ id: number; tenantId: number }>({
          name,
          tableName: name,
          target: Object.defineProperty(class extends app.TenantRecord {}, 'name', { value: name }),
          columns: { id: { type: 'int', primary: true }, tenantId: { type: 'int', name: 'org' } },
        }),
    );

    const dataSource = await createDataSource(app.handler, {
      entities,
      synchronize: true,
    }).initialize();

    await site.sql('INSERT INTO notes VALUES (1, 1), (2, 2); INSERT INTO pins TABLE notes');
    for (const table of ['notes', 'pins'])
      await expect(app.ids(1, table)).rejects.toMatchObject(NOT_ISOLATED);
    await app.isolate({ dataSource });
    for (const table of ['notes', 'pins']) expect(await app.ids(1, table)).toEqual([1]);
  });

  it("is refused where it was global, and gains its entity's key while the app runs", async () => {
    const site = await Site.create(`${PROJECTS} CREATE TABLE notes (id int PRIMARY KEY)`);
    const app = site.app('owner');
    await app.isolate();
    const notes = new EntitySchema<{ id: number; tenantId: number }>({
      name: 'notes',
      columns: { id: { type: 'int', primary: true }, tenantId: { type: 'int', name: 'org' } },
    });
    await createDataSource(app.handler, {
      entities: [notes],
      defaultClass: app.TenantRecord,
    }).initialize();
    await app.ids(1, 'plans');

    await site.sql('ALTER TABLE notes ADD org int; INSERT INTO notes VALUES (1, 1), (2, 2)');

    await expect(app.ids(1, 'notes')).rejects.toMatchObject(NOT_ISOLATED);
  });
});

it('leaves isolation out of a dump, covers a load and a reset, and drops the role with its database', async () => {
  const site = await Site.create();
  const project = new Project();
  const { root } = project;
  project.addPrisma(
    `${PROJECTS} ALTER TABLE labels ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON labels USING (true)`,
  );
  const app = site.app('owner', { tables: TABLES });
  const dump = async (): Promise<string> => {
    await passing(tasks.dumpSchema(app.configurations, { root }));
    return readFileSync(join(root, 'db/structure.sql'), 'utf8');
  };
  const seeded = async (): Promise<number[]> => {
    const script = (): Promise<unknown> =>
      app.pool.query('INSERT INTO projects VALUES (10, 1), (20, 2)');
    await passing(tasks.runScript(app.handler, { script, write: true }));
    return await app.ids(1, 'projects');
  };
  await passing(tasks.migrate(app.handler, { root }));
  const before = await dump();
  const { role } = await app.isolate();
  const roles = (): Promise<unknown[]> =>
    onServer(`SELECT FROM pg_roles WHERE starts_with(rolname, '${role}')`);

  expect(await dump()).toBe(before);
  await passing(tasks.loadSchema(app.configurations, { root }));
  expect(await seeded()).toEqual([10]);
  await passing(tasks.resetDatabases(app.handler, { root }));
  expect(await seeded()).toEqual([10]);

  await app.handler.clearAllConnections();
  await passing(tasks.resetDatabases(app.configurations, { root }));
  expect(await roles()).toEqual([]);
  await expect(seeded()).rejects.toMatchObject(NOT_ISOLATED);
});

it("seeds every tenant's rows, and isolates a seed's block that has a key", async () => {
  const site = await Site.create(PROJECTS);
  const app = site.app('plain');
  await app.isolate();
  const project = new Project();
  project.write('db/seeds.sql', 'INSERT INTO projects VALUES (11, 1), (21, 2)');
  const script = async (): Promise<unknown> => [
    (await app.pool.query('TABLE projects')).rowCount,
    await app.ids(1, 'projects'),
  ];
  const owner = site.app('owner');

  await passing(tasks.seed(owner.handler, { root: project.root }));

  expect((await tasks.runScript(app.handler, { script })).databases).toMatchObject([
    { value: [4, [10, 11]] },
  ]);
});

it.each<Login>(['owner', 'plain'])(
  "isolates a test worker's copy and its sandbox, for a login that is %s",
  async (login) => {
    const site = await Site.create(PROJECTS);
    const copy = `${site.name}_worker_7`;
    const app = site.app(login);
    await app.isolate();
    globalThis.createdDatabases.push(copy);

    await useWorkerDatabases(app.handler, { worker: 7 });

    const sandbox = beginSandbox(app.handler);
    await acrossTenants(() => app.pool.query('INSERT INTO tasks VALUES (11, 10), (21, 20)'));
    expect([await app.ids(1, 'tasks'), await app.ids(2, 'tasks')]).toEqual([
      [10, 11],
      [20, 21],
    ]);
    await sandbox.rollback();
    expect(await app.ids(1, 'tasks')).toEqual([10]);
    await site.sql(
      `GRANT TRUNCATE ON ALL TABLES IN SCHEMA public TO ${site.users.plain}; DROP TABLE plans`,
      'owner',
      copy,
    );
    await truncateAll(app.handler);
    expect(await app.ids(1, 'tasks')).toEqual([]);
    expect(await site.ids(1, 'tasks', login)).toEqual([10]);
  },
);

describe('db:drop', () => {
  const rolesOf = (site: Site): Promise<unknown[]> =>
    onServer(`SELECT FROM pg_roles WHERE starts_with(rolname, 'connects_to_${site.name}')`);

  it('drops the role with the last database that uses it', async () => {
    const site = await Site.create(PROJECTS);
    await site.app().isolate();
    await site.addDatabase(`${site.name}_copy`, site.name);
    const copy = site.app('owner', {}, { database: `${site.name}_copy` });

    await passing(tasks.dropDatabases(site.app().configurations));
    expect(await copy.ids(1, 'tasks')).toEqual([10]);
    await passing(tasks.dropDatabases(copy.handler));

    expect([await rolesOf(site), warnings]).toEqual([[], []]);
  });

  it('gives the SQL to a user that may not drop the role', async () => {
    const site = await Site.create(PROJECTS);
    await site.app().isolate();
    await onServer(`ALTER ROLE ${site.users.owner} NOCREATEROLE`);

    await passing(tasks.dropDatabases(site.app().configurations));

    expect(warnings).toEqual([expect.stringContaining('CONNECTS_TO_ROLE_KEPT')]);
    await onServer(warnings.join('').split('To remove it: ')[1] ?? '');
    expect(await rolesOf(site)).toEqual([]);
  });
});

it.each([
  ['database', false],
  ['schema', true],
])("isolates a new tenant's %s, and keeps it so through migrations", async (_, schema) => {
  const site = await Site.create();
  const project = new Project();
  const { root } = project;
  project.addPrisma(
    `${PROJECTS} GRANT SELECT, INSERT ON projects, tasks, plans TO ${site.users.plain}`,
  );
  project.addTypeorm([]);
  const entries = {
    primary: { ...site.entry('owner'), migrations_paths: 'db/migrate' },
    template: {
      ...site.entry('owner'),
      migrations_paths: 'prisma/migrations',
      database_tasks: false,
    },
    app: { ...site.entry('plain'), database_tasks: false },
  };
  const app = appOf(entries, {
    shards: {},
    shardBy: byDirectory({ database: 'primary' }),
    tables: TABLES,
  });
  const template = { writing: 'app', tasks: 'template' };
  const seed = (): Promise<unknown> =>
    app.pool.query('INSERT INTO projects VALUES (11, 1), (21, 2)');

  for (const key of [1, 2]) {
    const { shard } = await tasks.createTenant(app.handler, app.TenantRecord, key, {
      template,
      schema,
      root,
      seed,
    });
    if (!schema) globalThis.createdDatabases.push(shard);
  }
  expect(await app.ids(1, 'projects')).toEqual([10, 11]);
  expect(await app.ids(2, 'plans')).toEqual([1]);
  expect(
    (await tasks.isolate(app.handler)).databases.flatMap(({ sql, error }) => error ?? sql ?? []),
  ).toEqual([]);

  project.addPrisma(`ALTER TABLE projects ALTER tenant_id TYPE text;
    CREATE TABLE notes AS TABLE projects; GRANT SELECT ON notes TO ${site.users.plain}`);
  await passing(tasks.migrate(app.configurations, { root }));
  expect(await app.ids(2, 'notes')).toEqual([20, 21]);
  await expect(
    connectedTo({ key: 2 }, () => app.pool.query('INSERT INTO tasks VALUES (9, 10)')),
  ).rejects.toMatchObject({ code: 'ROW_REFUSED' });
  await onServer(`GRANT pg_signal_backend TO ${site.users.owner}`);
  await tasks.destroyTenant(app.handler, app.TenantRecord, 2);
  expect(await app.ids(1, 'tasks')).toEqual([10]);
  expect(
    await onServer(`SELECT FROM pg_roles WHERE starts_with(rolname, 'connects_to_${site.name}')`),
  ).toHaveLength(2);
});

it("covers a tenant's schema that is made without the app, and undoes all schemas at once", async () => {
  const site = await Site.create();
  const project = new Project();
  const { root } = project;
  project.addPrisma(PROJECTS);
  const entries = {
    primary: site.entry('owner'),
    template: {
      ...site.entry('owner'),
      migrations_paths: 'prisma/migrations',
      database_tasks: false,
    },
    app: { ...site.entry('plain'), database_tasks: false },
  };
  const [app, bare] = [true, false].map((isolateRows) =>
    appOf(entries, { shards: {}, shardBy: byDirectory({ database: 'primary' }), isolateRows }),
  ) as [App, App];
  const options = { template: { writing: 'app', tasks: 'template' }, schema: true, root };

  await tasks.createTenant(app.handler, app.TenantRecord, 1, options);
  await tasks.createTenant(bare.handler, bare.TenantRecord, 2, options);

  expect([await app.ids(1, 'tasks'), await app.ids(2, 'tasks')]).toEqual([[10], [20]]);
  await app.isolate({ undo: true });
  expect(await site.sql('SELECT FROM pg_policy')).toEqual([]);
  await expect(app.ids(2, 'tasks')).rejects.toMatchObject(NOT_ISOLATED);
  await app.isolate();
  expect([await app.ids(1, 'tasks'), await app.ids(2, 'tasks')]).toEqual([[10], [20]]);
});

it('covers shards that are schemas of one database, through a dump of one and a load of the other', async () => {
  const site = await Site.create();
  const project = new Project();
  const { root } = project;
  project.addPrisma(PROJECTS);
  const entry = (schema: string): object => ({
    ...site.entry(),
    schema_search_path: schema,
    migrations_paths: 'prisma/migrations',
  });
  const app = appOf(
    { one: entry('one'), two: entry('two') },
    {
      shards: { one: { writing: 'one' }, two: { writing: 'two' } },
      shardBy: byList({ 1: 'one', 2: 'two' }),
      tables: TABLES,
    },
  );
  await passing(tasks.prepareDatabases(app.handler, { root }));
  expect([await app.ids(1, 'tasks'), await app.ids(2, 'tasks')]).toEqual([[10], [20]]);

  await passing(tasks.dumpSchema(app.configurations, { root }));
  await passing(tasks.loadSchema(app.configurations, { root, database: 'two' }));

  await site.sql('INSERT INTO two.projects VALUES (11, 1), (21, 2)');
  expect([await app.ids(1, 'projects'), await app.ids(2, 'projects')]).toEqual([[10], [21]]);
  await expect(app.isolate({ undo: true, database: 'two' })).rejects.toThrow('Select both');
  const { databases } = await tasks.isolate(app.handler);
  expect(databases.flatMap(({ sql, error }) => error ?? sql ?? [])).toEqual([]);
});
