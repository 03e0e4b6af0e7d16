// Runs every request at once on small, cold pools, so that most wait for a connection or a key.
const agent = require('./agents');
const { Readable } = require('node:stream');
const { text } = require('node:stream/consumers');
const { pipeline } = require('node:stream/promises');
const {
  connectedTo,
  ConnectionHandler,
  transaction,
  whilePreventingWrites,
} = require('connects-to');
const { createPool } = require('connects-to/pg');
const { createPrismaClient } = require('connects-to/prisma');
const { createDataSource } = require('connects-to/typeorm');
const copy = require('pg-copy-streams');
const QueryStream = require('pg-query-stream');
const { AppRecord, configurations, Item, TenantRecord } = require('./databases');
const { PrismaClient } = require('./generated');
const { QuickReads } = require('./node_modules/connects-to/dist/pool/quick-reads');

const handler = new ConnectionHandler(configurations);
const pool = createPool(handler, AppRecord);

async function adaptersOf(connectionClass) {
  const own = createPool(handler, connectionClass);
  const source = createDataSource(handler, { entities: [Item], defaultClass: connectionClass });
  const items = (await source.initialize()).getRepository(Item);
  const prisma = createPrismaClient(handler, connectionClass, PrismaClient);
  return {
    pg: {
      find: async (id) => (await own.query('SELECT id FROM items WHERE id = $1', [id])).rows,
      insert: (id) => own.query('INSERT INTO items VALUES ($1)', [id]),
      raw: async (sql) => (await own.query(sql)).rows,
    },
    typeorm: {
      find: (id) => items.findBy({ id }),
      insert: (id) => items.insert({ id }),
      raw: (sql) => source.query(sql),
      stream: () => items.createQueryBuilder('item').where('id = 0').stream(),
    },
    prisma: {
      find: async (id) => await prisma.item.findMany({ where: { id } }),
      insert: async (id) => await prisma.item.create({ data: { id } }),
      raw: async (sql) => await prisma.$queryRawUnsafe(sql),
    },
  };
}

const undone = (work) =>
  transaction(() => work().then(() => Promise.reject(new Error('undone')))).catch(
    (error) => error.message,
  );

/** What every adapter does. Its rows have the ids from `base` on. */
function requestsOf({ find, insert, raw }, tenant, base) {
  return {
    alone: () => insert(base + 1).then(() => find(base + 1)),
    replica: () => connectedTo({ role: 'reading' }, () => find(0)),
    'read-only': () => whilePreventingWrites(() => raw('SELECT * FROM adding')),
    transaction: () =>
      transaction(async () => {
        await insert(base + 2);
        return [await undone(() => insert(base + 3)), await find(base + 2)];
      }),
    rollback: () => undone(() => insert(base + 4)),
    tenant: () => connectedTo({ key: 'acme' }, () => tenant.insert(base + 5).then(() => 'done')),
    pgbouncer: () =>
      connectedTo({ role: 'bounced' }, () => raw("SELECT current_setting('timezone') AS zone")),
    prepared: () =>
      connectedTo({ role: 'prepared' }, async () => [await find(0), await find(0), await find(0)]),
  };
}

async function withClient(work) {
  const client = await pool.connect();
  return await work(client).finally(() => client.release());
}

const named = async (n) =>
  (await pool.query({ name: 'one', text: 'SELECT $1::int AS n', values: [n] })).rows;
const streamed = (sql, values) =>
  withClient((client) => client.query(new QueryStream(sql, values)).toArray());

/** Rounds of reads that arrive together, each in a request of its own. Only a shared read runs read-only. */
async function crowd(role, { raw }) {
  const sql = "SELECT current_setting('app.n')::int AS n, guarded FROM guard, items WHERE id = 0";
  const together = (work) => Promise.all([1, 2, 3, 4, 5, 6].map(work));
  await agent.inRequest('crowd', () => together(() => transaction(() => raw('SELECT 1'))));
  const rounds = [];
  for (let round = 0; round < 10; round++) {
    const read = (n) => connectedTo({ variables: { 'app.n': n } }, () => raw(sql));
    const rows = await together((n) =>
      agent.inRequest(`crowd ${role} ${round} ${n}`, () => read(n)),
    );
    rounds.push(rows.flat());
  }
  return {
    seen: [...new Set(rounds.map((rows) => rows.map(({ n }) => n).join()))],
    hasShared: rounds.flat().some(({ guarded }) => guarded),
  };
}

async function main() {
  const [app, tenant] = [await adaptersOf(AppRecord), await adaptersOf(TenantRecord)];
  const requests = {
    named: () =>
      whilePreventingWrites(async () => [await named(1), await named(2), await named(3)]),
    stream: () => streamed('SELECT generate_series(1, $1) AS n', [2]),
    'read-only stream': () => whilePreventingWrites(() => streamed('SELECT * FROM adding')),
    'typeorm stream': async () => (await app.typeorm.stream()).toArray(),
    copy: () =>
      withClient(async (client) => {
        await pipeline(Readable.from(['7\n']), client.query(copy.from('COPY items FROM STDIN')));
        return await text(client.query(copy.to('COPY (SELECT 7) TO STDOUT')));
      }),
    'queued in a transaction': () =>
      transaction(() =>
        Promise.all(['first', 'second'].map((name) => agent.inRequest(name, () => app.pg.find(0)))),
      ),
    server: () =>
      app.pg.raw("SELECT current_query() AS sql, current_setting('application_name') AS name"),
  };
  for (const [at, name] of Object.keys(app).entries()) {
    for (const [way, work] of Object.entries(requestsOf(app[name], tenant[name], (at + 1) * 10)))
      requests[`${name} ${way}`] = work;
  }

  const answers = {};
  await Promise.all(
    Object.entries(requests).map(async ([name, work]) => {
      answers[name] = await agent.inRequest(name, work).catch((error) => error.code ?? error.stack);
    }),
  );
  // On a busy machine no read proves quick.
  QuickReads.prototype.has = () => true;
  const inCrowd = (role) => connectedTo({ role }, () => crowd(role, app.typeorm));
  const crowds = [await inCrowd('pipelined'), await inCrowd('apart')];
  await agent.inRequest('health', () => handler.health());
  const plans = await connectedTo({ role: 'prepared' }, () =>
    agent.inRequest('plans', () => app.pg.raw('SELECT name FROM pg_prepared_statements')),
  );
  await handler.close();
  process.send({ answers, crowds, plans: plans.length, spans: agent.spans() }, () =>
    process.exit(),
  );
}

void main();
