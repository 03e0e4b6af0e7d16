import { setImmediate as nextTurn } from 'node:timers/promises';
import { afterAll, beforeAll, expect, it } from '@jest/globals';
import {
  byDirectory,
  connectedTo,
  ConnectionHandler,
  ConnectsTo,
  DatabaseConfigurations,
  transaction,
  withSession,
  writeToken,
  type Key,
} from 'connects-to';
import { Pool } from 'pg';
import { startServer, type Server } from '../cluster';
import { gate } from '../support/gate';
import { seeded } from '../support/random';
import { until } from '../support/until';
import { ADAPTERS, type Handle, type Row } from './pairs-adapters';
import { allCombinations, combinationsIn, FEATURES, generateCases, type Case } from './pairs-cases';
import { FIRST_ROW, Model, type Outcome, type Role, type Seen, type Stored } from './pairs-model';

// PAIRS_SEED draws other cases. PAIRS_SIZE=3 or 4 covers every three or four values, more slowly.
const SEED = Number(process.env.PAIRS_SEED ?? 1);
const SIZE = Number(process.env.PAIRS_SIZE ?? 2);

/** Meetings of more than two features, which every seed must hold. */
const GIVEN: Partial<Case>[] = [
  ...FEATURES.adapter.flatMap((adapter): Partial<Case>[] => {
    const behind = { adapter, role: 'reading', sessionWrite: 'meanwhile' } as const;
    const innerWriter = { ...behind, sessionWrite: 'never', innerRole: 'writing' } as const;
    const evicted = {
      adapter,
      role: 'writing',
      transaction: 'none',
      shardBy: 'directory',
    } as const;
    return [
      { ...behind, transaction: "the ORM's own", state: 'SET LOCAL', replica: 'current' },
      { ...behind, transaction: 'transaction()', state: 'SET LOCAL', replica: 'paused' },
      { ...behind, transaction: 'none', state: 'function', replica: 'paused' },
      { ...innerWriter, transaction: 'transaction()', state: 'SET LOCAL' },
      { ...innerWriter, transaction: 'none', state: 'SET' },
      { adapter, role: 'writing', transaction: 'none', state: 'SET', innerRole: 'reading' },
      { adapter, role: 'writing', transaction: 'none', state: 'SET', reload: true },
      ...FEATURES.hasKeyColumn.map((hasKeyColumn) => ({ ...evicted, hasKeyColumn })),
    ];
  }),
  ...FEATURES.role.flatMap((role) =>
    FEATURES.transaction.flatMap((kind) =>
      (['SET', 'function'] as const).map((state) => ({ role, transaction: kind, state })),
    ),
  ),
];
const CASES = generateCases(seeded(SEED), SIZE, GIVEN);

const SHARDS = ['one', 'two'] as const;
const CALLERS = 3;
/** A caller's rows have the ids from `tenant * ROWS`, and the model counts them from 0. */
const ROWS = 100;
const TENANTS = CASES.length * CALLERS;
const shardOf = (tenant: Key) => SHARDS[Number(tenant) % SHARDS.length] as string;

// Any read of `notes` tells where it ran, and any row what setting its INSERT saw.
const SETTING = "coalesce(current_setting('app.caller', true), '')";
const SCHEMA = `
  CREATE TABLE plans (id int PRIMARY KEY, name text);
  CREATE TABLE stored (
    id int PRIMARY KEY CONSTRAINT id_is_not_negative CHECK (id >= 0),
    tenant int NOT NULL, "parentId" int, "planId" int DEFAULT 1, setting text DEFAULT ${SETTING});
  CREATE VIEW notes AS SELECT id, tenant, "parentId", "planId",
    json_build_object('shard', current_database(), 'isReplica', pg_is_in_recovery(), 'setting', ${SETTING})::text AS text
    FROM stored;
  CREATE FUNCTION enter(caller text, is_local bool) RETURNS text LANGUAGE sql
    AS $$ SELECT set_config('app.caller', caller, is_local) $$;
  INSERT INTO plans VALUES (1, 'gold');
  INSERT INTO stored (id, tenant) SELECT n * ${ROWS} + ${FIRST_ROW}, n FROM generate_series(1, ${TENANTS}) n`;

const servers = {} as Record<'primary' | Case['replica'], Server>;
/** The test's own connections, which the library knows nothing of. */
const own = {} as Record<(typeof SHARDS)[number] | 'replica', Pool>;

function configurations(replica: Case['replica'], applicationName: string) {
  const entry = (server: Server, database: string) => ({
    url: server.url(database),
    applicationName,
    // A busy machine must not take a server out of the rotation.
    maxLag: 3600,
    probeTimeout: 60,
    checkoutTimeout: 30,
  });
  const test = Object.fromEntries([
    ['directory', entry(servers.primary, 'postgres')],
    ...SHARDS.flatMap((shard) => [
      [shard, entry(servers.primary, shard)],
      [`${shard}_replica`, { ...entry(servers[replica], shard), replica: true }],
    ]),
  ]);
  return new DatabaseConfigurations({ test }, { env: 'test', vars: {} });
}

function openApp({
  shardBy,
  hasKeyColumn,
  replica,
}: Pick<Case, 'shardBy' | 'hasKeyColumn' | 'replica'>) {
  const rolesOf = (shard: string) => ({ writing: shard, reading: `${shard}_replica` });
  const Tenant = ConnectsTo({
    shards: Object.fromEntries(SHARDS.map((shard) => [shard, rolesOf(shard)])),
    shardBy: {
      shard: hasKeyColumn ? shardOf : undefined,
      directory: byDirectory({ database: 'directory', cacheSize: 1 }),
      async: (key: Key) => nextTurn(shardOf(key)),
    }[shardBy],
    shardKey: hasKeyColumn ? 'tenant' : undefined,
  })(class Tenant {});
  const handler = new ConnectionHandler(configurations(replica, 'before the reload'));
  return { handler, Tenant, globalRoles: rolesOf('one') };
}

beforeAll(async () => {
  const primary = (servers.primary = await startServer({ settings: { max_connections: 300 } }));
  for (const shard of SHARDS) {
    await primary.query(`CREATE DATABASE ${shard}`);
    await primary.query(SCHEMA, undefined, shard);
    own[shard] = new Pool({ connectionString: primary.url(shard), max: 2 });
  }
  [servers.current, servers.paused] = await Promise.all([
    primary.startReplica(),
    primary.startReplica(),
  ]);
  own.replica = new Pool({ connectionString: servers.current.url(), max: 2 });
  await primary.caughtUp();
  await servers.paused.pauseReplay();

  const { handler, Tenant } = openApp({
    shardBy: 'directory',
    hasKeyColumn: false,
    replica: 'current',
  });
  const tenants = Array.from({ length: TENANTS }, (_, at) => at + 1);
  const directory = handler.directory(Tenant);
  await Promise.all(tenants.map((key) => directory.place(key, { shard: shardOf(key) })));
  await handler.close();
});
afterAll(async () => {
  await Promise.all(Object.values(own).map((pool) => pool.end()));
  await servers.primary.destroy();
});

async function untilCurrentReplicaHasAll(): Promise<void> {
  const mark = await own.one.query("SELECT pg_logical_emit_message(true, 'mark', '') AS lsn");
  const replayed = 'SELECT WHERE pg_last_wal_replay_lsn() >= $1';
  await until(async () => (await own.replica.query(replayed, [mark.rows[0].lsn])).rowCount);
}

async function storedRowsOf(tenant: number): Promise<Stored[]> {
  const sql = `SELECT current_database() AS shard, id - tenant * ${ROWS} AS id, setting
    FROM stored WHERE tenant = $1 AND id <> tenant * ${ROWS} + ${FIRST_ROW}`;
  const results = await Promise.all(SHARDS.map((name) => own[name].query<Stored>(sql, [tenant])));
  return results.flatMap(({ rows }) => rows);
}

async function outcomeOf<T>(work: () => Promise<T>): Promise<Outcome<T>> {
  try {
    return { value: await work() };
  } catch (error) {
    return { error };
  }
}

/** One request: a session on one tenant, which tells its model the outcome of every call. */
class Caller {
  readonly model: Model;
  readonly tenant: number;
  readonly #case: Case;
  readonly #root: Handle;
  readonly #halfway: () => Promise<void>;
  #lastId = FIRST_ROW;

  constructor(one: Case, options: { tenant: number; root: Handle; halfway: () => Promise<void> }) {
    this.model = new Model(one, shardOf(options.tenant));
    this.tenant = options.tenant;
    this.#case = one;
    this.#root = options.root;
    this.#halfway = options.halfway;
  }

  async run(): Promise<void> {
    const { shardBy, role, sessionWrite } = this.#case;
    const place = shardBy === 'shard' ? { shard: shardOf(this.tenant) } : { key: this.tenant };
    await withSession(() =>
      connectedTo({ ...place, role }, async () => {
        if (sessionWrite === 'before') await this.#writeApart();
        await this.#runUnit();
        const refused = [this.#idOf(++this.#lastId), -this.tenant];
        this.model.writeRefusedByServer(
          'the write of a bad row',
          await outcomeOf(() =>
            connectedTo({ role: 'writing' }, () => this.#root.write(this.tenant, refused)),
          ),
        );
        await this.#read('the read afterwards', this.#root, { role: 'reading', isInside: false });
      }),
    );
  }

  /** Opens the client or transaction under test, makes the setting in it, and sends the statements. */
  async #runUnit(): Promise<void> {
    const root = this.#root;
    const { transaction: kind, state } = this.#case;
    const wantsClient = state === 'SET' || (state === 'function' && kind === 'none');
    const withClient = wantsClient && root.withClient;
    const hold = withClient || ((fn: (handle: Handle) => Promise<void>) => fn(root));
    const setAndSend = async (handle: Handle) => {
      await this.#set(handle, { lasts: kind !== 'none' || Boolean(withClient) });
      await this.#send(handle);
    };

    switch (kind) {
      case 'none':
        return await hold(setAndSend);
      case 'transaction()':
        return await this.#transact<void>('the commit', transaction, () => hold(setAndSend));
      case 'rolled back':
        return await this.#rollBack('the rollback', () => hold(setAndSend));
      case "the ORM's own":
        if (!withClient) return await this.#transact('the commit', within(root), setAndSend);
        return await withClient(async (client) => {
          await this.#set(client, { lasts: true });
          await this.#transact('the commit', within(client), (inner) => this.#send(inner));
        });
      case 'savepoint':
        return await this.#transact<void>('the commit', transaction, () =>
          hold(async (handle) => {
            await this.#set(handle, { lasts: true });
            await this.#transact('the release', within(handle), (inner) => this.#send(inner));
            await this.#rollBack('the rollback to a savepoint', () =>
              this.#write('the write that is undone', handle),
            );
            await this.#read('the read after the savepoints', handle);
          }),
        );
    }
  }

  async #send(handle: Handle): Promise<void> {
    const { sessionWrite, innerRole } = this.#case;
    await this.#read('the first read', handle);
    await this.#halfway();
    if (sessionWrite === 'meanwhile') await this.#writeApart();
    await this.#read('the second read', handle);
    const inner = innerRole === 'none' ? undefined : { role: innerRole };
    if (inner) await this.#read('the read under the inner role', handle, inner);
    await this.#write('the write', handle);
    if (inner) await this.#write('the write under the inner role', handle, inner);
    await this.#read('the last read', handle);
  }

  async #set(handle: Handle, { lasts }: { lasts: boolean }): Promise<void> {
    const { state, transaction: kind } = this.#case;
    if (state === 'none') return;
    const setting = `caller ${this.tenant}`;
    const sql =
      state === 'function'
        ? `SELECT enter('${setting}', ${String(kind !== 'none')})`
        : `${state} app.caller = '${setting}'`;
    this.model.set(await outcomeOf(() => handle.sql(sql)), { setting, lasts });
  }

  /** A write of the session that commits by itself, beside the client or transaction under test. */
  async #writeApart(): Promise<void> {
    const { sessionWrite, transaction: kind } = this.#case;
    const isAmbient = sessionWrite === 'meanwhile' && kind !== 'none' && kind !== "the ORM's own";
    const id = ++this.#lastId;
    const write = () => this.#root.write(this.tenant, [this.#idOf(id)]);
    const outcome = await outcomeOf(() =>
      connectedTo({ role: 'writing' }, () =>
        isAmbient ? transaction(write, { requiresNew: true }) : write(),
      ),
    );
    const step = { name: "the session's own write", role: 'writing', isInside: false } as const;
    this.model.write(step, id, outcome);
    if (this.#case.replica === 'paused') return;
    // The token fixes the session's position, which other cases' writes would move on.
    await writeToken();
    await untilCurrentReplicaHasAll();
  }

  async #read(name: string, handle: Handle, { role, isInside = true }: Where = {}): Promise<void> {
    const { tenant } = this;
    const read = () => handle.read({ tenant, shard: shardOf(tenant) });
    const outcome = await outcomeOf(async () => this.#seenIn(await under(role, read)));
    this.model.read({ name, role: role ?? this.#case.role, isInside }, outcome);
  }

  async #write(name: string, handle: Handle, { role }: Where = {}): Promise<void> {
    const id = ++this.#lastId;
    const write = () => handle.write(this.tenant, [this.#idOf(id)]);
    const outcome = await outcomeOf(() => under(role, write));
    this.model.write({ name, role: role ?? this.#case.role, isInside: true }, id, outcome);
  }

  async #transact<T>(name: string, open: Opener<T>, fn: (inner: T) => Promise<void>) {
    this.model.begin();
    this.model.end(name, await outcomeOf(() => open(fn)));
  }

  async #rollBack(name: string, fn: () => Promise<void>) {
    const thrown = new Error('rolled back on purpose');
    this.model.begin();
    const outcome = await outcomeOf(() =>
      transaction(() => fn().then(() => Promise.reject(thrown))),
    );
    this.model.end(name, outcome, thrown);
  }

  #idOf(id: number): number {
    return this.tenant * ROWS + id;
  }

  #seenIn(rows: readonly Row[]): Seen {
    const server = JSON.parse(rows[0]?.text ?? '{}') as Omit<Seen, 'ids'>;
    return { ...server, ids: rows.map(({ id }) => id - this.#idOf(0)) };
  }
}

type Where = { role?: Role; isInside?: boolean };
type Opener<T> = (fn: (inner: T) => Promise<void>) => Promise<unknown>;

function within(handle: Handle): Opener<Handle> {
  return (fn) => handle.transaction(fn);
}

function under<T>(role: Role | undefined, fn: () => Promise<T>): Promise<T> {
  return role ? connectedTo({ role }, fn) : fn();
}

/** Runs a case's callers at once on one handler, and gives the faults of them all. */
async function faultsOf(one: Case, firstTenant: number): Promise<string[]> {
  const app = openApp(one);
  try {
    const root = await ADAPTERS[one.adapter](app);
    const arrivals = Array.from({ length: CALLERS }, gate);
    let drained: Promise<void> | undefined;
    // A reload resolves only when the callers have given their connections back.
    const allHalfway = Promise.all(arrivals.map(({ opened }) => opened)).then(() => {
      if (one.reload) drained = app.handler.reload(configurations(one.replica, 'after the reload'));
    });
    const faults = await Promise.all(
      arrivals.map(async (arrival, at) => {
        const halfway = () => (arrival.open(), allHalfway);
        const caller = new Caller(one, { tenant: firstTenant + at, root, halfway });
        await caller.run().finally(arrival.open);
        return caller;
      }),
    ).then((callers) =>
      Promise.all(
        callers.map(async ({ model, tenant }) => {
          model.checkStored(await storedRowsOf(tenant));
          return model.faults.map((fault) => `tenant ${tenant} on ${shardOf(tenant)}: ${fault}`);
        }),
      ),
    );
    await drained;
    return faults.flat();
  } finally {
    await app.handler.close();
  }
}

it('draws cases that hold every pair of values', () => {
  const covered = new Set(CASES.flatMap((one) => combinationsIn(one, 2)));

  expect(allCombinations(2)).toContain('adapter=Prisma;replica=paused;');
  expect([...covered].toSorted()).toEqual(allCombinations(2).toSorted());
});

it.concurrent.each(
  CASES.map((one, at) => {
    const values = Object.entries(one).map(([name, value]) => `${name}: ${String(value)}`);
    return [`PAIRS_SEED=${SEED}, case ${at + 1} (${values.join(', ')})`, one, at] as const;
  }),
)('keeps to the model in %s', async (_, one, at) => {
  expect(await faultsOf(one, 1 + at * CALLERS)).toEqual([]);
});
