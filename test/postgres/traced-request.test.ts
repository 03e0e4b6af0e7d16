import { afterEach, describe, expect, it, jest } from '@jest/globals';
import {
  ReadOnlyError,
  transaction,
  UnsupportedQueryError,
  whilePreventingWrites,
} from 'connects-to';
import { createPool } from 'connects-to/pg';
import { Client, type QueryResult } from 'pg';
import { isWrapped } from '../../src/postgres/unwrapped';
import { useShop } from '../support/shop';

type Config = { text: string; values?: unknown[] };
type Done = (error: Error | null, result?: QueryResult) => void;
type Pass = (config: Config | string, done?: Done) => Promise<QueryResult>;
type Agent = (pass: Pass, config: Config, done: Done) => unknown;

const shop = useShop();
const pool = createPool(shop.handler, shop.ApplicationRecord);
const original = Reflect.get(Client.prototype, 'query') as Pass;
afterEach(() => void jest.restoreAllMocks());

/** Wraps pg's `query` as an agent does. The tests' own clients give no callback, and pass by. */
function install(agent: Agent): void {
  function query(this: Client, ...args: [Config, Done]): unknown {
    if (typeof args[1] !== 'function') return original.apply(this, args);
    return agent(original.bind(this), ...args);
  }
  jest.spyOn(Client.prototype, 'query').mockImplementation(query as never);
}

const OWN = "SET application_name = 'agent'";

describe.each<[string, Agent]>([
  ['copies a query', (pass, config, done) => pass(structuredClone(config), done)],
  [
    'rewrites it',
    (pass, config, done) => pass({ ...config, text: config.text.toLowerCase() }, done),
  ],
  [
    'builds it anew',
    (pass, { text, values }, done) => pass({ text: `/* a */ ${text}`, values }, done),
  ],
  ['answers by a promise', (pass, config, done) => pass(config).then((r) => done(null, r), done)],
  ['sends a statement first', (pass, config, done) => (pass(OWN, () => {}), pass(config, done))],
  [
    'waits for its own',
    (pass, config, done) => pass(OWN, () => setImmediate(() => void pass(config, done))),
  ],
  ['sends one afterwards', (pass, config, done) => (pass(config, done), pass(OWN, () => {}))],
  ['sends a query twice', (pass, config, done) => (pass(config, done), pass(config, () => {}))],
])('under an agent that %s', (_name, agent) => {
  it('a hidden write is still refused', async () => {
    install(agent);
    const writing = whilePreventingWrites(() => pool.query("SELECT add_row('users', $1)", [1]));

    await expect(writing).rejects.toThrow(ReadOnlyError);
    expect(await shop.rows()).toEqual([]);
  });

  it('a transaction and its savepoint still roll back, and a write lands once', async () => {
    const insert = (id: number) => pool.query('INSERT INTO users VALUES ($1) RETURNING id', [id]);
    const undone = (id: number) =>
      expect(transaction(() => insert(id).then(() => pool.query('SELECT 1/0')))).rejects.toThrow(
        'zero',
      );
    install(agent);

    await undone(1);
    const { rows } = await transaction(() => undone(2).then(() => insert(3)));

    expect([rows, await shop.rows()]).toEqual([[{ id: 3 }], ['primary.users#3']]);
  });
});

it("sends an agent's comment and its own statement, and gives it the answers", async () => {
  const heard: unknown[] = [];
  install((pass, config, done) => {
    void pass(OWN, (_error, result) => heard.push(result?.command));
    return pass({ ...config, text: `${config.text} /* traced */` }, (error, result) => {
      heard.push(result?.rowCount);
      done(error, result);
    });
  });
  const sql = "SELECT current_query() AS sql, current_setting('application_name') AS name";

  expect((await pool.query(sql)).rows).toEqual([{ sql: `${sql} /* traced */`, name: 'agent' }]);
  expect(heard).toEqual(['SET', 1]);
});

it("shows an agent none of the library's own SQL, and no login", async () => {
  const seen: string[] = [];
  const handler = shop.newHandler();
  const fresh = createPool(handler, shop.ApplicationRecord);
  const connect = jest.spyOn(Client.prototype, 'connect');
  install((pass, config, done) => (seen.push(config.text), pass(config, done)));

  await handler.health();
  await fresh.query("SELECT add_row('users', 1)");
  await transaction(() => whilePreventingWrites(() => fresh.query('SELECT 1')));

  expect(seen).toEqual(["SELECT add_row('users', 1)", 'SELECT 1', 'COMMIT']);
  expect(connect).not.toHaveBeenCalled();
});

it.each<[string, Agent]>([
  ['its callback', (_pass, _config, done) => done(new Error('blocked'))],
  ['a promise', () => Promise.reject(new Error('blocked'))],
  [
    'a throw',
    () => {
      throw new Error('blocked');
    },
  ],
])(
  'sends nothing that an agent blocks by %s, nor what follows a lost BEGIN',
  async (_name, block) => {
    install((pass, config, done) =>
      config.text.includes('1') ? block(pass, config, done) : pass(config, done),
    );
    const work = transaction(async () => {
      await expect(pool.query('INSERT INTO users VALUES (1)')).rejects.toThrow('blocked');
      await pool.query('INSERT INTO users VALUES (2)');
    });

    await expect(work).rejects.toThrow();
    expect(await shop.rows()).toEqual([]);
  },
);

it('refuses a write that it cannot tell from one of the agent', async () => {
  install((pass, { text }, done) => pass(text.toLowerCase(), done));

  await expect(pool.query('INSERT INTO users VALUES (1)')).rejects.toThrow(UnsupportedQueryError);
  expect(await shop.rows()).toEqual([]);
});

it('refuses a statement that an agent sends once the connection has gone back', async () => {
  let late!: Pass;
  install((pass, config, done) => (late = pass)(config, done));
  await pool.query('SELECT');

  await expect(late(OWN)).rejects.toThrow('too late');
});

it("gives the reason of a signal that fires during an agent's statement", async () => {
  const abort = new AbortController();
  install((pass, config, done) => {
    void pass(OWN, () => abort.abort());
    return pass(config, done);
  });
  let work: Promise<unknown> | undefined;
  const insert = () => (work = pool.query('INSERT INTO users VALUES (1)'));
  const options = { signal: abort.signal };
  await shop.handler.connectedToAllShards(shop.ShardRecord, insert, options).catch(() => {});

  await expect(work).rejects.toThrow('Its call over the shards has ended');
  expect(await shop.rows()).toEqual([]);
});

it("knows pg's own query, so that an app with no agent pays for none", () => {
  expect(isWrapped(new Client())).toBe(false);
});
