import { beforeAll, expect, it } from '@jest/globals';
import {
  connectedTo,
  ConnectsTo,
  ReadOnlyError,
  transaction,
  whilePreventingWrites,
  withSession,
  writeToken,
} from 'connects-to';
import { createPrismaClient } from 'connects-to/prisma';
import { recordQueries } from 'connects-to/testing';
import { createDataSource } from 'connects-to/typeorm';
import { EntitySchema } from 'typeorm';
import { PrismaClient } from '../prisma/generated/global';
import { useReplicated } from '../support/replicated';

const cluster = useReplicated();
const { servers } = cluster;
const connect = (options = {}) =>
  cluster.connect({ b: { weight: 0 } }, { defaultRole: 'auto', ...options });
const PORT = 'inet_server_port() AS port';
const placesOf = async (work: () => unknown) => [
  ...new Set((await recordQueries(work)).map(({ database }) => database)),
];

beforeAll(() =>
  servers.primary.query(`
    CREATE SEQUENCE counter; CREATE VIEW ticket AS SELECT nextval('counter');
    CREATE UNLOGGED TABLE scratch AS SELECT 1; ALTER TABLE users ADD PRIMARY KEY (id);
    GRANT ALL ON counter, ticket, scratch TO app`),
);

it.each([
  [`SELECT ${PORT}`, 'a'],
  [`WITH x AS (SELECT 'FOR UPDATE') SELECT ${PORT} FROM x -- ; DELETE FROM users`, 'a'],
  [`WITH x AS (SELECT FROM users FOR SHARE) SELECT ${PORT}`, 'primary'],
  [`WITH x AS (DELETE FROM users) SELECT ${PORT}`, 'primary'],
  [`SELECT ${PORT}, nextval('counter')`, 'primary'],
  [`SELECT ${PORT}, pg_advisory_xact_lock(1)`, 'primary'],
  [`SELECT ${PORT}, add_user(1)`, 'primary'],
  [`SELECT ${PORT}, * FROM ticket`, 'primary'],
  [`SELECT ${PORT} FROM scratch`, 'primary'],
])('sends %s to %s', async (sql, place) => {
  await servers.primary.caughtUp();

  expect(await connect().where(sql)).toBe(place);
});

it('keeps transactions and clients with state on the writer', async () => {
  const { where, pool } = connect();
  const client = await pool.connect();
  await client.query('SET a.b = 1');

  expect(await transaction(() => where())).toBe('primary');
  expect((await client.query("SELECT current_setting('a.b') AS b")).rows).toEqual([{ b: '1' }]);
  client.release();
});

it('keeps the write guard, and counts a refused read as a write', async () => {
  const { pool } = connect();

  await expect(whilePreventingWrites(() => pool.query('SELECT * FROM ticket'))).rejects.toThrow(
    ReadOnlyError,
  );
  expect(
    await withSession(() => pool.query('SELECT * FROM ticket').then(writeToken)),
  ).toBeDefined();
});

it('reads from a custom role, or from the writer if there is no replica', async () => {
  expect(await connect({ readFrom: 'reports' }).where()).toBe('b');
  expect(await connectedTo({ readFrom: 'reports' }, () => connect().where())).toBe('b');
  expect(await connect({ database: { writing: 'primary' } }).where()).toBe('primary');
});

it('reads its own writes in a session, and promises nothing outside one', async () => {
  const { pool } = connect();
  await cluster.break('a', 'pauseReplay');
  await cluster.break('b', 'pauseReplay');
  const count = async (id: number) => {
    await pool.query('INSERT INTO users VALUES ($1)', [id]);
    return (await pool.query('SELECT FROM users')).rowCount;
  };

  expect([await count(1), await withSession(() => count(2))]).toEqual([0, 2]);
});

it("splits TypeORM's calls, and looks rows up on the writer before it saves", async () => {
  const { handler } = connect();
  const User = ConnectsTo({ database: { writing: 'primary', reading: 'a' }, defaultRole: 'auto' })(
    new EntitySchema<{ id: number; name: string }>({
      name: 'users',
      columns: { id: { type: 'int', primary: true }, name: { type: 'text' } },
    }),
  );
  const users = (await createDataSource(handler, { entities: [User] }).initialize()).getRepository(
    User,
  );
  await cluster.break('a', 'pauseReplay');
  await servers.primary.query("INSERT INTO users VALUES (1, 'old')");

  expect(await placesOf(() => users.find())).toEqual(['a']);
  expect(await placesOf(() => users.save({ id: 1, name: 'new' }))).toEqual(['primary']);
  expect(await servers.primary.query('SELECT * FROM users')).toEqual([{ id: 1, name: 'new' }]);
});

it("splits Prisma's calls, also batches that cannot be merged", async () => {
  const { handler, Record } = connect();
  const prisma = createPrismaClient(handler, Record, PrismaClient);
  await cluster.break('a', 'pauseReplay');
  await servers.primary.query("INSERT INTO users VALUES (1, 'old')");
  const unmergeable = (id: number) =>
    prisma.user.findUnique({ where: { id, name: { contains: String(id) } } });

  expect(
    await placesOf(() =>
      Promise.all([
        unmergeable(1),
        unmergeable(2),
        prisma.user.count(),
        prisma.$queryRaw`SELECT 1`,
      ]),
    ),
  ).toEqual(['a']);
  expect(await placesOf(() => prisma.user.update({ where: { id: 1 }, data: {} }))).toEqual([
    'primary',
  ]);
});
