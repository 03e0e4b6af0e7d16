import { join } from 'node:path';
import { describe, expect, it, jest } from '@jest/globals';
import { connectedTo } from 'connects-to';
import { checkShards, doctor, interleaveSequences } from 'connects-to/tasks';
import type { Finding } from '../../src/tasks/doctor/doctor';
import {
  appOf,
  closeAppsAfterEach,
  Project,
  PROJECTS,
  Site,
  type App,
  type Login,
} from './support';

closeAppsAfterEach();

const GLOBAL_PLANS = { tables: { plans: 'global' } } as const;

async function isolated(schema: string, login?: Login): Promise<[Site, App]> {
  const site = await Site.create(schema);
  const app = site.app(login, schema.startsWith(PROJECTS) ? GLOBAL_PLANS : {});
  await app.isolate();
  return [site, app];
}

async function findings({ handler }: App, check: string, database?: string): Promise<Finding[]> {
  const { databases } = await doctor(handler, { database });
  return databases.flatMap(({ checks = [] }) => checks.filter((one) => one.check === check));
}

const textOf = (found: Finding[]): string => found.map(({ message }) => message).join('\n');
const levelsOf = (found: Finding[]): string[] => found.map(({ level }) => level);

/** The first word of each item that is listed. */
const namesIn = (found: Finding[]): string[] =>
  [...textOf(found).matchAll(/^ {4}([^\s,:]+)/gm)].map(([, name]) => name as string).sort();

/** The SQL that is printed, as it would be pasted. */
const curesIn = (text: string): string =>
  [...text.matchAll(/: ((?:ALTER|CREATE|DROP) .*;)$/gm)].map(([, sql]) => sql).join('\n');

const run = async ({ pool }: App, key: number, sql: string): Promise<unknown[]> =>
  (await connectedTo({ key }, () => pool.query(sql))).rows;

describe('the check of the policies', () => {
  it('fails before db:isolate, passes after it, and is silent for an app without isolateRows', async () => {
    const site = await Site.create(PROJECTS);
    const app = site.app('owner', GLOBAL_PLANS);
    for (const check of ['isolation', 'leaks', 'indexes'])
      expect(await findings(site.app('owner', { isolateRows: false }), check)).toEqual([]);
    expect(await findings(app, 'isolation')).toMatchObject([
      { level: 'error', message: expect.stringContaining('Run db:isolate') },
    ]);

    await app.isolate();

    const { databases } = await doctor(app.handler);
    expect(databases[0]?.checks?.filter(({ level }) => level !== 'ok')).toEqual([]);
    expect(textOf(await findings(app, 'isolation'))).toMatch(/^Isolated: .*projects/);
  });

  it('fails a replica that has no policies', async () => {
    const site = await Site.create(PROJECTS);
    const copy = `${site.name}_copy`;
    await site.addDatabase(copy, site.name);
    const app = appOf(
      { primary: site.entry(), replica: { ...site.entry('owner', copy), replica: true } },
      { database: { writing: 'primary', reading: 'replica' }, ...GLOBAL_PLANS },
    );
    await app.isolate();

    expect(levelsOf(await findings(app, 'isolation'))).toEqual(['ok', 'error']);
  });

  it('names each table that db:isolate has yet to cover, to a user who owns nothing too', async () => {
    const [site, app] = await isolated(PROJECTS, 'plain');
    expect(levelsOf(await findings(app, 'isolation'))).toEqual(['ok', 'ok']);
    await site.sql(`CREATE TABLE files (id int, tenant_id int NOT NULL);
      CREATE TABLE events_high PARTITION OF events FOR VALUES FROM (100) TO (200);
      ALTER TABLE tasks DISABLE ROW LEVEL SECURITY;
      ALTER POLICY connects_to_tenant ON projects USING (true)`);

    for (const database of ['primary', 'app']) {
      const found = await findings(app, 'isolation', database);
      expect(new Set(levelsOf(found))).toEqual(new Set(['error']));
      for (const table of ['files', 'events_high', 'tasks', 'projects'])
        expect(textOf(found)).toContain(table);
    }

    await app.isolate();
    expect(levelsOf(await findings(app, 'isolation'))).toEqual(['ok', 'ok']);
    expect(await app.ids(1, 'tasks')).toEqual([10]);
  });
});

describe('what gets past a policy', () => {
  it('names the views and functions that show all rows, and their cures hide them', async () => {
    const [site, app] = await isolated(
      `${PROJECTS};
       CREATE VIEW "All Projects" AS SELECT id FROM projects;
       CREATE VIEW low AS SELECT id FROM events_low;
       CREATE VIEW invoker WITH (security_invoker = on) AS SELECT id FROM tasks;
       CREATE VIEW over_invoker AS SELECT id FROM invoker;
       CREATE VIEW of_plans AS SELECT id FROM plans;
       CREATE FUNCTION listed(int) RETURNS TABLE (id int) SECURITY DEFINER LANGUAGE sql AS 'SELECT id FROM projects'`,
      'plain',
    );
    const leaking = ['"All Projects"', 'low', 'listed(0)'];
    for (const name of leaking) expect(await app.ids(1, name)).toEqual([10, 20]);
    expect(await app.ids(1, 'over_invoker')).toEqual([10]);

    const found = await findings(app, 'leaks', 'app');
    expect(levelsOf(found)).toEqual(['error', 'warning']);
    expect(namesIn(found)).toEqual(['"All', 'listed(integer)', 'low']);
    await site.sql(curesIn(textOf(found)));

    for (const name of leaking) expect(await app.ids(1, name)).toEqual([10]);
    expect(levelsOf(await findings(app, 'leaks', 'app'))).toEqual(['ok']);
  });

  it('names a materialized view and a rule, until their comments accept them', async () => {
    const [site, app] = await isolated(`${PROJECTS};
      CREATE VIEW invoker WITH (security_invoker) AS SELECT id FROM projects;
      CREATE MATERIALIZED VIEW stored AS SELECT id FROM invoker;
      CREATE RULE wipe AS ON INSERT TO plans DO ALSO DELETE FROM events`);
    expect(await app.ids(1, 'stored')).toEqual([10, 20]);
    await run(app, 1, 'INSERT INTO plans DEFAULT VALUES');
    expect(await site.sql('TABLE events')).toEqual([]);

    expect(namesIn(await findings(app, 'leaks'))).toEqual(['stored', 'wipe']);

    await site.sql(`COMMENT ON MATERIALIZED VIEW stored IS 'Public ids. doctor: accepted';
      COMMENT ON RULE wipe ON plans IS 'doctor: accepted'`);
    expect(levelsOf(await findings(app, 'leaks'))).toEqual(['ok']);
  });

  it("names a table with no policy through which its heir's rows show", async () => {
    const [site, app] = await isolated(`CREATE TABLE things (id int);
      CREATE TABLE files (tenant_id int NOT NULL) INHERITS (things); INSERT INTO files VALUES (10, 1), (20, 2)`);
    expect(await app.ids(1, 'things')).toEqual([10, 20]);

    expect(namesIn(await findings(app, 'leaks'))).toEqual(['things']);

    await site.sql('ALTER TABLE files NO INHERIT things');
    expect(levelsOf(await findings(app, 'leaks'))).toEqual(['ok']);
  });

  it("names the foreign keys that accept another tenant's parent, and their cures refuse it", async () => {
    const [site, app] = await isolated(`${PROJECTS};
      CREATE TABLE files (id int PRIMARY KEY, tenant_id int NOT NULL,
        project_id int NOT NULL REFERENCES projects ON DELETE CASCADE,
        "seenIn" int REFERENCES projects ON DELETE SET NULL DEFERRABLE,
        plan_id int REFERENCES plans);
      INSERT INTO projects VALUES (11, 1)`);
    const crossing = [
      'INSERT INTO files VALUES (1, 1, 20)',
      'INSERT INTO files VALUES (2, 1, 10, 20)',
    ];
    for (const sql of crossing) await run(app, 1, sql);
    await site.sql('DELETE FROM files');

    const found = await findings(app, 'leaks');
    expect(namesIn(found)).toEqual(['files_project_id_fkey', 'files_seenIn_fkey']);
    await site.sql(curesIn(textOf(found)));

    for (const sql of crossing)
      await expect(run(app, 1, sql)).rejects.toMatchObject({ code: '23503' });
    await run(app, 1, 'INSERT INTO files VALUES (3, 1, 11, 10), (4, 1, 10, 11)');
    await run(app, 1, 'DELETE FROM projects WHERE id = 11');
    expect(await site.sql('SELECT id, tenant_id, "seenIn" FROM files')).toEqual([
      { id: 4, tenant_id: 1, seenIn: null },
    ]);
    expect(levelsOf(await findings(app, 'leaks'))).toEqual(['ok']);
    expect(levelsOf(await findings(app, 'isolation'))).toEqual(['ok']);
  });

  it('names the foreign keys that the key cannot join yet, with what to do first', async () => {
    const [, app] = await isolated(`${PROJECTS};
      CREATE TABLE files (id int PRIMARY KEY, tenant_id int NOT NULL, task_id int REFERENCES tasks, label_id int REFERENCES labels);
      CREATE TABLE themes (id int PRIMARY KEY, tenant_id int, project_id int REFERENCES projects)`);

    const text = textOf(await findings(app, 'leaks'));

    expect(text).toContain('files (task_id) to tasks: first run keys:backfill tasks');
    expect(text).toContain('files (label_id) to labels: the key cannot join it');
    expect(text).toContain('to projects: first make themes.tenant_id NOT NULL');
  });

  it("names the unique indexes in which another tenant's row refuses a write, and their cures admit it", async () => {
    const [site, app] = await isolated(`${PROJECTS};
      CREATE TABLE people (id serial PRIMARY KEY, tenant_id int NOT NULL, email text UNIQUE, code text, seat int4range,
        token uuid UNIQUE DEFAULT gen_random_uuid(), nick text, UNIQUE (tenant_id, nick), EXCLUDE USING gist (seat WITH &&));
      CREATE UNIQUE INDEX people_code ON people (code) WHERE code <> '';
      INSERT INTO people (tenant_id, email, code, seat) VALUES (2, 'a', 'a', '[1,2)')`);
    const writes = Object.entries({ email: 'a', code: 'a', seat: '[1,2)' }).map(
      ([column, value]) =>
        `INSERT INTO people (tenant_id, ${column}) VALUES (1, '${value}') ON CONFLICT DO NOTHING RETURNING id`,
    );
    for (const sql of writes) expect(await run(app, 1, sql)).toEqual([]);

    const found = await findings(app, 'leaks');
    expect(namesIn(found)).toEqual(['people_code', 'people_email_key', 'people_seat_excl']);
    await site.sql(curesIn(textOf(found)));

    for (const sql of writes) expect(await run(app, 1, sql)).toHaveLength(1);
    for (const sql of writes) expect(await run(app, 1, sql)).toEqual([]);
    expect(levelsOf(await findings(app, 'leaks'))).toEqual(['ok']);
  });
});

describe('the indexes that row security keeps from a query', () => {
  /** Each index, and a filter that it serves. */
  const INDEXES: Record<string, [string, string]> = {
    by_number: ['(number)', 'number = 7'],
    by_name: ['(tenant_id, name)', "name = 'n7'"],
    by_time: ['(at)', "at < '2020-01-02'::timestamptz"],
    by_uuid: ['(token)', `token = '${'0'.repeat(32)}'`],
    by_prefix: ['(path text_pattern_ops)', "path LIKE 'p777%'"],
    by_trigram: ['USING gin (body gin_trgm_ops)', "body LIKE '%b777%'"],
    by_lower: ['(lower(title))', "lower(title) = 't7'"],
    by_email: ['(email)', "email = 'E7'"],
    by_state: ['(state)', "state = 'rare'"],
    by_price: ['(price)', 'price = 7'],
    by_data: ['USING gin (data)', `data @> '{"a": "7"}'`],
    by_field: ["((data ->> 'a'))", "data ->> 'a' = '7'"],
    by_tags: ['USING gin (tags)', "tags @> '{7}'"],
    by_words: ['USING gin (words)', "words @@ 'w7'::tsquery"],
    by_either: ['(coalesce(nick, name))', "coalesce(nick, name) = 'n7'"],
  };
  const ITEMS = `
    CREATE EXTENSION citext; CREATE EXTENSION pg_trgm; CREATE TYPE state AS ENUM ('rare', 'usual');
    CREATE TABLE items AS
      SELECT 1 AS tenant_id, n AS number, 'n' || n AS name, '2020-01-01'::timestamptz + n * interval '1 day' AS at,
             md5(n::text)::uuid AS token, 'p' || n AS path, 'b' || n AS body, 'T' || n AS title, ('e' || n)::citext AS email,
             (CASE n WHEN 7 THEN 'rare' ELSE 'usual' END)::state AS state, n::numeric AS price, NULL AS nick,
             jsonb_build_object('a', n::text) AS data, ARRAY[n] AS tags, ('w' || n)::tsvector AS words
        FROM generate_series(1, 3000) AS n;
    ALTER TABLE items ALTER tenant_id SET NOT NULL;
    ${Object.entries(INDEXES)
      .map(([name, [parts]]) => `CREATE INDEX ${name} ON items ${parts};`)
      .join('')}
    ANALYZE items`;

  /** Whether the planner finds the rows by an index, and does not read the tenant's to filter them. */
  async function isServed(app: App, filter: string): Promise<boolean> {
    const [row] = await run(
      app,
      1,
      `EXPLAIN (ANALYZE, FORMAT JSON) SELECT * FROM items WHERE ${filter}`,
    );
    return !/"Rows Removed by Filter":\d{3}/.test(JSON.stringify(row));
  }

  async function unserved(app: App): Promise<string[]> {
    const names: string[] = [];
    for (const [name, [, filter]] of Object.entries(INDEXES))
      if (!(await isServed(app, filter))) names.push(name);
    return names.sort();
  }

  it('names just those that the planner gives up, before and after LEAKPROOF', async () => {
    const [site, app] = await isolated(ITEMS);
    const found = await findings(app, 'indexes');
    expect(namesIn(found)).toEqual(await unserved(app));
    expect(namesIn(found)).toHaveLength(11);

    await site.sql(curesIn(textOf(found).replace(/^ {6}(?!As a superuser).*/gm, '')), 'superuser');

    expect(await unserved(app)).toEqual(['by_either']);
    expect(namesIn(await findings(app, 'indexes'))).toEqual(['by_either']);
  });

  it('gives cures that need no superuser', async () => {
    const [site, app] = await isolated(ITEMS);
    const text = textOf(await findings(app, 'indexes'));

    await site.sql(`${curesIn(text.replace(/As a superuser.*/g, ''))} ANALYZE items`);

    expect(text).toContain('starts_with(path, …)');
    for (const filter of [
      "starts_with(path, 'p777')",
      "state = 'rare'",
      "lower_title_stored = 't7'",
      "lower_email_stored = 'e7'",
      "data_a_text_stored = '7'",
      `"COALESCE_nick_name_stored" = 'n7'`,
    ])
      expect([filter, await isServed(app, filter)]).toEqual([filter, true]);
  });
});

describe('on two shards', () => {
  const ENTRIES = 'CREATE TABLE entries (id int PRIMARY KEY, tenant_id int NOT NULL);';
  const OWN_POLICY = `ALTER TABLE entries ENABLE ROW LEVEL SECURITY;
    CREATE POLICY own ON entries USING (tenant_id::text = current_setting('app.tenant', true))`;

  /** Even keys belong on `two`. */
  async function sharded(schema: string) {
    const site = await Site.create(schema);
    const two = `${site.name}_two`;
    await site.addDatabase(two, site.name);
    const project = new Project();
    project.addPrisma('SELECT 1');
    const migrations_paths = join(project.root, 'prisma/migrations');
    const open = (login: Login, isolateRows: boolean): App =>
      appOf(
        {
          one: { ...site.entry(login), migrations_paths },
          two: { ...site.entry(login, two), migrations_paths },
        },
        {
          shards: { one: { writing: 'one' }, two: { writing: 'two' } },
          shardBy: (key: unknown) => (Number(key) % 2 === 0 ? 'two' : 'one'),
          isolateRows,
        },
      );
    const onTwo = (sql: string): Promise<unknown> => site.sql(sql, 'owner', two);
    return { site, open, onTwo };
  }

  it("sees drift in a policy's roles, in FORCE, and in whether row security is on", async () => {
    const { site, open, onTwo } = await sharded(ENTRIES + OWN_POLICY);
    const app = open('owner', false);
    const [table, policy] = ['ALTER TABLE entries', 'ALTER POLICY own ON entries'];

    for (const [change, undo, named] of [
      [`${policy} TO ${site.users.plain}`, `${policy} TO PUBLIC`, 'policy own on entries'],
      [
        `${table} FORCE ROW LEVEL SECURITY`,
        `${table} NO FORCE ROW LEVEL SECURITY`,
        'forced row security on entries',
      ],
      [
        `${table} DISABLE ROW LEVEL SECURITY`,
        `${table} ENABLE ROW LEVEL SECURITY`,
        'row security on entries',
      ],
    ] as const) {
      await onTwo(change);
      expect(textOf(await findings(app, 'drift'))).toContain(named);
      await onTwo(undo);
    }

    expect(levelsOf(await findings(app, 'drift'))).toEqual(['ok', 'ok']);
  });

  it.each([
    ['no policies of their own', PROJECTS],
    ['policies of their own', ENTRIES + OWN_POLICY],
  ])(
    'sees drift until both are isolated, each with its own role, for tables with %s',
    async (_, schema) => {
      const app = (await sharded(schema)).open('owner', true);

      await app.isolate({ database: 'one' });
      expect(textOf(await findings(app, 'drift'))).toMatch(/Differs from .* Run db:isolate\./);

      await app.isolate();
      expect(levelsOf(await findings(app, 'drift'))).toEqual(['ok', 'ok']);
    },
  );

  it('gives each shard of one database the findings of its own schema', async () => {
    const site = await Site.create(`CREATE SCHEMA one; CREATE SCHEMA two;
      SET search_path = one; ${ENTRIES} SET search_path = two; ${ENTRIES}
      CREATE VIEW listed AS TABLE entries; ALTER TABLE entries ADD price numeric UNIQUE`);
    const entry = (schema: string): object => ({ ...site.entry(), schema_search_path: schema });
    const shards = { one: { writing: 'one' }, two: { writing: 'two' } };
    const app = appOf({ one: entry('one'), two: entry('two') }, { shards, shardBy: () => 'one' });
    await app.isolate();

    expect(levelsOf(await findings(app, 'isolation'))).toEqual(['ok', 'ok']);
    expect(levelsOf(await findings(app, 'leaks', 'one'))).toEqual(['ok']);
    expect(namesIn(await findings(app, 'leaks', 'two'))).toEqual(['entries_price_key', 'listed']);
    expect(levelsOf(await findings(app, 'indexes'))).toEqual(['ok', 'warning']);
  });

  it('passes neither the placement nor the keys of rows that a policy hides', async () => {
    const { open, onTwo } = await sharded(
      `${ENTRIES} ALTER TABLE entries ALTER tenant_id DROP NOT NULL; ${OWN_POLICY}`,
    );
    const app = open('owner', false);
    const nullKeys = async () =>
      (await checkShards(app.handler, app.TenantRecord)).findings.filter(
        ({ check }) => check === 'null keys',
      );
    await onTwo('INSERT INTO entries VALUES (1, 1), (2, NULL)');
    expect(levelsOf(await findings(app, 'placement', 'two'))).toEqual(['error']);
    expect(await nullKeys()).toMatchObject([{ message: expect.stringContaining('NULL in 1') }]);

    await onTwo('ALTER TABLE entries FORCE ROW LEVEL SECURITY');

    expect(await findings(app, 'placement', 'two')).toMatchObject([
      { level: 'warning', message: expect.stringContaining('may hide rows of entries') },
    ]);
    expect(await nullKeys()).toMatchObject([
      {
        level: 'error',
        message: expect.stringMatching(/^Could not be checked: .*row-level security/),
      },
    ]);
    expect((await checkShards(app.handler, app.TenantRecord)).ok).toBe(false);
  });

  it('checks the keys of isolated tables as a user that does not own them', async () => {
    const site = await Site.create(PROJECTS);
    await site.app('plain').isolate();
    const app = appOf({ primary: site.entry('plain') }, { database: { writing: 'primary' } });

    const { findings } = await checkShards(app.handler, app.TenantRecord);

    expect(findings.filter(({ check }) => check === 'null keys')).toMatchObject([
      { level: 'warning', message: expect.stringContaining('NULL in 1') },
    ]);
  });

  it('warns that interleaving may miss an id that a policy hides', async () => {
    const { open, onTwo } = await sharded(
      `CREATE TABLE entries (id serial, tenant_id int NOT NULL); ${OWN_POLICY}`,
    );
    await onTwo('ALTER TABLE entries FORCE ROW LEVEL SECURITY');
    const warn = jest.spyOn(process, 'emitWarning').mockImplementation(() => {});

    await interleaveSequences(open('owner', false).handler);

    const warnings = warn.mock.calls.map(([message]) => String(message));
    warn.mockRestore();
    expect(warnings).toEqual([expect.stringContaining('may hide rows of entries on two')]);
  });

  it('checks the placement of isolated rows as a user who owns nothing', async () => {
    const { open, onTwo } = await sharded(ENTRIES);
    await open('owner', true).isolate();
    await onTwo('INSERT INTO entries VALUES (1, 1)');

    expect(textOf(await findings(open('plain', true), 'placement', 'two'))).toContain('misplaced');
  });
});
