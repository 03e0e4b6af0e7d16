import { readFileSync } from 'node:fs';
import {
  afterAll,
  afterEach,
  beforeAll,
  beforeEach,
  describe,
  expect,
  it,
  jest,
} from '@jest/globals';
import {
  byList,
  connectedTo,
  ConnectionHandler,
  ConnectsTo,
  DatabaseConfigurations,
  transaction,
} from 'connects-to';
import { createPool } from 'connects-to/pg';
import { collectMetrics, subscribe, type RehearsalEvent } from 'connects-to/telemetry';
import { beginSandbox, type Sandbox } from 'connects-to/testing';
import { acrossShards, createDataSource } from 'connects-to/typeorm';
import { Registry } from 'prom-client';
import { In, IsNull, Not } from 'typeorm';
import { useDatabases } from '../support/databases';
import { SAAS_TABLES, saasEntities } from '../support/saas';
import { useWarnings } from '../support/warnings';

const databases = useDatabases(['app', 'one', 'two']);
const warnings = useWarnings();
const source = readFileSync(__filename, 'utf8').split('\n');

const GLOBAL_ROWS = `
  INSERT INTO plans VALUES (1, 'free');
  INSERT INTO users VALUES (1, 'ada', 'a'), (2, 'bob', 'b'), (3, 'cy', NULL);
  CREATE TABLE countries (code text)`;
const rowsOf = (key: string, id: number) => `
  INSERT INTO workspaces VALUES ('${key}', 1);
  INSERT INTO tasks VALUES (${id}, '${key}', 'first', 1, 2), (${id + 1}, '${key}', 'second', 2, NULL);
  INSERT INTO comments VALUES (${id}, ${id}, 1, 'hello');
  INSERT INTO _watchers VALUES (${id}, 1), (${id}, 2)`;
const RENAME = `CREATE FUNCTION rename_plan() RETURNS int LANGUAGE sql AS
  $$ UPDATE plans SET name = 'other' RETURNING 1 $$`;

beforeAll(async () => {
  const [a, b] = [rowsOf('a', 101), rowsOf('b', 201)];
  await databases.query('app', [SAAS_TABLES, GLOBAL_ROWS, a, b, RENAME].join(';'));
  await databases.query('one', `${SAAS_TABLES}; ${a}`);
  await databases.query('two', `${SAAS_TABLES}; ${b}`);
});

const primary = { writing: 'primary' };
const keys = { shardKey: 'workspaceId', tables: { countries: 'everywhere' } } as const;
const shardBy = byList({ a: 'one', b: 'two' });
const LAYOUTS = {
  'no shards yet': { ...keys, database: primary },
  'one shard': { ...keys, shards: { one: primary }, shardBy: () => 'one' },
  'two shards in one database': { ...keys, shards: { one: primary, two: primary }, shardBy },
  split: { ...keys, shards: { one: { writing: 'one' }, two: { writing: 'two' } }, shardBy },
};
type Layout = keyof typeof LAYOUTS;

const configurations = () =>
  new DatabaseConfigurations(
    {
      test: { primary: databases.url('app'), one: databases.url('one'), two: databases.url('two') },
    },
    { env: 'test', vars: {} },
  );

const handlers: ConnectionHandler[] = [];
afterAll(() => Promise.all(handlers.map((handler) => handler.close())));

async function start(layout: Layout, rehearsal?: 'raise' | 'warn') {
  const saas = saasEntities({ database: primary }, LAYOUTS[layout]);
  const handler = new ConnectionHandler(configurations(), { rehearsal });
  handlers.push(handler);
  const db = await createDataSource(handler, { entities: saas.entities }).initialize();
  return {
    ...saas,
    handler,
    db,
    pool: createPool(handler),
    tasks: db.getRepository(saas.Task),
    users: db.getRepository(saas.User),
    comments: db.getRepository(saas.Comment),
  };
}
type App = Awaited<ReturnType<typeof start>>;
type Work = (app: App) => Promise<unknown>;

const inA = <T>(work: () => T) => connectedTo({ key: 'a' }, work);
const order = { id: 'ASC' } as const;
const newTask = (workspaceId: string, id: number) => ({
  id,
  workspaceId,
  title: 'new',
  owner: { id: 1 },
});

async function outcomeOf(app: App, work: Work): Promise<unknown> {
  const sandbox = beginSandbox(app.handler);
  try {
    return JSON.parse(JSON.stringify((await work(app)) ?? null));
  } catch (error) {
    return error;
  } finally {
    await sandbox.rollback();
  }
}

const SURVIVES: Record<string, Work> = {
  'a relation to a global row': ({ tasks }) =>
    tasks.find({
      where: { workspaceId: 'a' },
      relations: { owner: true, watchers: true },
      order: { ...order, watchers: order },
    }),
  "a relation by the tenant's key": ({ users }) =>
    users.findOne({ where: { id: 1 }, relations: { lastWorkspace: true } }),
  "a join of a tenant's tables": ({ tasks }) =>
    inA(() =>
      tasks.createQueryBuilder('t').innerJoin('t.comments', 'c').where('t.id = 101').getCount(),
    ),
  'a find of two keys': ({ tasks }) =>
    tasks.find({ where: { workspaceId: In(['a', 'b']) }, order }),
  'a query across shards': ({ tasks }) => acrossShards(tasks).find({ order }),
  'work on each shard': async ({ handler, tasks, TenantRecord }) => {
    await handler.connectedToAllShards(TenantRecord, () =>
      tasks.update({ title: 'first' }, { title: 'x' }),
    );
  },
  'a filter by id': ({ tasks }) => tasks.find({ where: { workspaceId: 'a', owner: { id: 1 } } }),
  'filters by id in an array': ({ tasks }) =>
    tasks.find({
      where: [
        { workspaceId: 'a', reviewer: { id: IsNull() } },
        { workspaceId: 'a', owner: [{ id: In([1]) }, { id: 3 }] },
      ],
      relations: { owner: true, comments: true },
      order,
      take: 5,
    }),
  'a filter by id below a join': ({ tasks }) =>
    tasks.findBy({ workspaceId: 'a', comments: { author: { id: Not(2) } } }),
  'counts by id': async ({ tasks }) => {
    const where = { workspaceId: 'a', owner: { id: 2 } };
    return [
      await tasks.countBy(where),
      await tasks.existsBy(where),
      await tasks.sum('id', where),
      await tasks.findAndCountBy(where),
    ];
  },
  'writes by id': async ({ tasks }) => [
    (await tasks.update({ workspaceId: 'a', owner: { id: 1 } }, { reviewer: { id: 3 } })).affected,
    (await tasks.delete({ workspaceId: 'a', reviewer: { id: In([3]) } })).affected,
  ],
  'many-to-many by ids': async ({ tasks }) => [
    await tasks.findAndCountBy({ workspaceId: 'a', watchers: { id: In([1, 2]) } }),
    await tasks.findBy({ workspaceId: 'a', watchers: { id: IsNull() } }),
    await tasks.find({
      where: { workspaceId: 'a', watchers: { id: 2 } },
      relations: { watchers: true },
    }),
  ],
  'a save by ids': async ({ tasks }) => {
    await tasks.save({ ...newTask('a', 150), watchers: [{ id: 3 }] });
    const where = { workspaceId: 'a', watchers: { id: 3 } };
    const found = await tasks.findOneOrFail({ where, relations: { owner: true } });
    return [found.title, found.owner];
  },
  'a loaded child, saved with no block': async ({ comments }) => {
    const comment = await inA(() => comments.findOneByOrFail({ id: 101 }));
    return await comments.save(Object.assign(comment, { body: 'changed' }));
  },
  'a transaction that reads one side and writes the other': ({ tasks, users, db }) =>
    inA(() =>
      transaction(async () => {
        await users.findOneBy({ id: 1 });
        await db.query('SELECT pg_advisory_xact_lock(1)');
        await tasks.update({ id: 101 }, { title: 'x' });
        await tasks.update({ workspaceId: 'a' }, { title: 'y' });
        return await users.count();
      }),
    ),
  'a transaction for each side': async ({ tasks, users }) => {
    await transaction(() => users.update(1, { email: 'x' }));
    await transaction(() => tasks.update({ workspaceId: 'a' }, { title: 'x' }));
    await transaction(() => tasks.update({ workspaceId: 'b' }, { title: 'x' }));
  },
  'two phases': ({ tasks, users }) =>
    transaction(
      async () => {
        await users.update(1, { email: 'x' });
        await tasks.update({ workspaceId: 'a' }, { title: 'x' });
        await tasks.update({ workspaceId: 'b' }, { title: 'x' });
      },
      { twoPhase: true },
    ),
  'a setting that is made and read under one key': ({ db, users }) =>
    inA(() =>
      transaction(async () => {
        await db.query("SET LOCAL app.title = 'first'");
        await users.count();
        return await db.query(
          "SELECT id FROM tasks WHERE id < 200 AND title = current_setting('app.title')",
        );
      }),
    ),
};

/** The comment marks the line that is reported. */
const BREAKS: Record<string, [code: RegExp, work: Work]> = {
  join: [
    /CROSS_DATABASE/,
    ({ tasks }) =>
      inA(() => {
        const builder = tasks.createQueryBuilder('t').innerJoin('t.owner', 'u');
        return builder.getCount(); // join
      }),
  ],
  subquery: [
    /CROSS_DATABASE/,
    ({ pool }) =>
      inA(async () => {
        const sql = 'SELECT count(*) FROM tasks WHERE owner_id IN (SELECT id FROM users)';
        return (await pool.query(sql)).rows; // subquery
      }),
  ],
  filter: [
    /CROSS_DATABASE/,
    ({ tasks }) =>
      inA(() => {
        const options = { where: { watchers: { email: 'ada' } }, relations: { watchers: true } };
        return tasks.find({ ...options, order }); // filter
      }),
  ],
  order: [
    /CROSS_DATABASE/,
    ({ tasks }) =>
      inA(() => {
        const sorted = { owner: { email: 'DESC' }, ...order } as const;
        return tasks.find({ order: sorted, relations: { owner: true } }); // order
      }),
  ],
  'both sides': [
    /CROSS_DATABASE/,
    ({ tasks, users }) =>
      transaction(async () => {
        await users.update(1, { email: 'x' });
        await tasks.save({ id: 101, workspaceId: 'a', title: 'x' }); // both sides
      }),
  ],
  'two keys': [
    /CROSS_DATABASE/,
    ({ tasks }) =>
      transaction(async () => {
        await tasks.update({ workspaceId: 'a' }, { title: 'x' });
        await tasks.update({ workspaceId: 'b' }, { title: 'x' }); // two keys
      }),
  ],
  'two loaded': [
    /CROSS_DATABASE/,
    async ({ tasks }) => {
      const a = await tasks.findOneByOrFail({ workspaceId: 'a', id: 101 });
      const b = await tasks.findOneByOrFail({ workspaceId: 'b', id: 201 });
      await transaction(async () => {
        await tasks.save(Object.assign(a, { title: 'x' }));
        await tasks.save(Object.assign(b, { title: 'x' })); // two loaded
      });
    },
  ],
  'one insert': [
    /CROSS_DATABASE/,
    async ({ tasks }) => {
      await tasks.insert([newTask('a', 150), newTask('b', 250)]); // one insert
    },
  ],
  'other key': [
    /WRONG_SHARD/,
    ({ tasks }) =>
      inA(() => {
        return tasks.countBy({ workspaceId: 'b' }); // other key
      }),
  ],
  'no key': [
    /NO_SHARD_SELECTED/,
    ({ comments }) => {
      return comments.count(); // no key
    },
  ],
};

describe('what survives a split', () => {
  const apps: App[] = [];
  let plain: App;
  beforeAll(async () => {
    plain = await start('no shards yet');
    apps.push(await start('split'));
    for (const layout of ['no shards yet', 'one shard', 'two shards in one database'] as const)
      apps.push(await start(layout, 'raise'), await start(layout, 'warn'));
  });

  it.each(Object.entries(SURVIVES))('passes with the same result: %s', async (_, work) => {
    const expected = await outcomeOf(plain, work);
    expect(expected).not.toBeInstanceOf(Error);

    const outcomes = [];
    for (const app of apps) outcomes.push(await outcomeOf(app, work));

    expect(outcomes).toEqual(apps.map(() => expected));
    expect(warnings.filter((one) => one.includes('REHEARSAL'))).toEqual([]);
  });
});

describe.each(['no shards yet', 'one shard', 'two shards in one database'] as const)(
  'what a split breaks, with %s',
  (layout) => {
    let [plain, split, raising, warning] = [] as unknown as [App, App, App, App];
    beforeAll(async () => {
      [plain, split] = [await start(layout), await start('split')];
      [raising, warning] = [await start(layout, 'raise'), await start(layout, 'warn')];
    });

    it.each(Object.entries(BREAKS))(
      'raises as production does, or warns once: %s',
      async (name, [code, work]) => {
        const failure = { code: expect.stringMatching(code) };
        expect(await outcomeOf(split, work)).toMatchObject(failure);
        expect(await outcomeOf(raising, work)).toMatchObject(failure);

        const expected = await outcomeOf(plain, work);
        expect([await outcomeOf(warning, work), await outcomeOf(warning, work)]).toEqual([
          expected,
          expected,
        ]);
        const line = source.findIndex((text) => text.endsWith(`; // ${name}`)) + 1;
        const report = `CONNECTS_TO_REHEARSAL: ${__filename}:${line}: After a split, this would fail.`;
        // A class that has shards refuses some of these with no rehearsal.
        expect(warnings.map((one) => one.slice(0, report.length))).toEqual(
          expected instanceof Error ? [] : [report],
        );
      },
    );
  },
);

describe('raise', () => {
  let app: App;
  beforeAll(async () => void (app = await start('no shards yet', 'raise')));

  it('names the tables and a cure', async () => {
    await expect(inA(() => app.db.query('SELECT FROM tasks, users'))).rejects.toThrow(
      /the table "tasks" of TenantRecord \(key "a"\) on primary and the table "users" of AppRecord.*query each by itself/,
    );
    await expect(inA(() => app.tasks.findBy({ owner: { email: 'ada' } }))).rejects.toThrow(
      /from the table "tasks" to "users".*\{ owner: \{ id: In\(ids\) \} \}/,
    );
    await expect(inA(() => app.users.findBy({ owned: { id: 101 } }))).rejects.toThrow(
      'Query Task first for the ids of its User rows',
    );
  });

  it('commits nothing of a transaction that swallows the error', async () => {
    const work = transaction(async () => {
      await app.users.update(1, { email: 'x' });
      await app.tasks.update({ workspaceId: 'a' }, { title: 'x' }).catch(() => {});
    });

    await expect(work).rejects.toMatchObject({ code: 'CROSS_DATABASE' });
    expect(await databases.query('app', 'SELECT email FROM users WHERE id = 1')).toEqual([
      { email: 'ada' },
    ]);
  });

  it('finds a write that a function hides', async () => {
    const work = transaction(async () => {
      await app.tasks.update({ workspaceId: 'a' }, { title: 'x' });
      await app.users.query('SELECT rename_plan()');
    });

    await expect(work).rejects.toMatchObject({ code: 'CROSS_DATABASE' });
    expect(await databases.query('app', 'SELECT name FROM plans')).toEqual([{ name: 'free' }]);
  });

  it("refuses the other side's table in SQL that is bound to a class", async () => {
    await expect(inA(() => app.tasks.query('SELECT FROM tasks, users'))).rejects.toThrow(
      'the global table "users"',
    );
    await expect(app.users.query('SELECT FROM comments')).rejects.toThrow(
      'on the shards of TenantRecord',
    );
    expect(await inA(() => app.tasks.query('SELECT FROM tasks, countries'))).toEqual([]);
  });

  it('refuses a temporary table that the other side made', async () => {
    const client = await app.pool.connect();
    try {
      await client.query('CREATE TEMP TABLE picked AS SELECT id FROM users');
      expect((await client.query('SELECT FROM users JOIN picked USING (id)')).rowCount).toBe(3);
      await expect(
        inA(() => client.query('SELECT FROM tasks JOIN picked ON picked.id = owner_id')),
      ).rejects.toThrow('uses "picked"');
    } finally {
      client.release();
    }
  });

  it('keeps two global classes together', async () => {
    @ConnectsTo({ database: primary })
    class Billing {}
    const billing = createPool(app.handler, Billing);

    const outcome = await outcomeOf(app, ({ users }) =>
      transaction(async () => [
        (await users.update(1, { email: 'x' })).affected,
        (await billing.query("UPDATE plans SET name = 'x' FROM users WHERE users.id = 1")).rowCount,
      ]),
    );

    expect(outcome).toEqual([1, 1]);
  });
});

describe('warn', () => {
  let app: App;
  let sandbox: Sandbox;
  beforeAll(async () => void (app = await start('no shards yet', 'warn')));
  beforeEach(() => void (sandbox = beginSandbox(app.handler)));
  afterEach(() => sandbox.rollback());

  it('reports each place as an event and a metric', async () => {
    const [events, registry] = [[] as RehearsalEvent[], new Registry()];
    const subscriptions = [
      subscribe({ rehearsal: (event) => events.push(event) }),
      collectMetrics(app.handler, { registry }),
    ];

    const counts = [1, 2].map(() => app.tasks.count());
    const other = app.db.query('SELECT FROM tasks');
    await Promise.all([...counts, other]);

    const metric = await registry.getSingleMetricAsString('connects_to_rehearsal_places_total');
    for (const one of subscriptions) one.stop();
    expect(
      events
        .map(({ line = 0 }) =>
          String(source[line - 1])
            .trim()
            .slice(0, 11),
        )
        .sort(),
    ).toEqual(['const count', 'const other']);
    expect(metric).toContain(
      `{code="NO_SHARD_SELECTED",place="${__filename}:${events[0]?.line}"} 1`,
    );
  });

  it('reports each of two calls on one line, as in a minified file', async () => {
    for (let round = 0; round < 2; round++)
      await Promise.all([app.tasks.count(), app.db.query('SELECT FROM tasks')]);

    expect(warnings).toHaveLength(2);
  });

  it("reports a listener's own line", async () => {
    app.db.subscribers.push({
      listenTo: () => app.Task,
      async afterInsert({ manager }) {
        await manager.update(app.User, 1, { email: 'x' });
      },
    });
    await app.tasks.save(newTask('a', 150));
    app.db.subscribers.pop();

    const line = source.findIndex((text) => text.includes('await manager.update(app.User')) + 1;
    expect(warnings).toEqual([expect.stringContaining(`${__filename}:${line}:`)]);
  });

  it('still raises for databases that are apart', async () => {
    const split = await start('split', 'warn');

    await expect(inA(() => split.db.query('SELECT FROM tasks, users'))).rejects.toThrow(
      /^One statement/,
    );
    expect(warnings).toEqual([]);
  });
});

it('captures no stack when it is off', async () => {
  const { tasks } = await start('no shards yet');
  await tasks.count();
  const capture = jest.spyOn(Error, 'captureStackTrace');

  expect(await tasks.count()).toBe(4);

  expect(capture).not.toHaveBeenCalled();
  capture.mockRestore();
});

it('refuses an unknown mode', () => {
  expect(() => new ConnectionHandler(configurations(), { rehearsal: true as never })).toThrow(
    "rehearsal must be 'raise' or 'warn'",
  );
});

it("refuses a write under one key to a table that is 'everywhere', and not one on each shard", async () => {
  const app = await start('no shards yet', 'raise');
  const insert = () => app.tasks.query("INSERT INTO countries VALUES ('de')");
  const onEach = () => app.handler.connectedToAllShards(app.TenantRecord, insert);

  expect(await outcomeOf(app, () => inA(insert))).toMatchObject({
    code: 'CROSS_DATABASE',
    message: expect.stringContaining('the other shards would lack the change'),
  });
  expect(await outcomeOf(app, onEach)).not.toBeInstanceOf(Error);
});
