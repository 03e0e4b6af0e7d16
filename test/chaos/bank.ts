import {
  connectedTo,
  ConnectionHandler,
  ConnectsTo,
  DatabaseConfigurations,
  transaction,
} from 'connects-to';
import { createPool } from 'connects-to/pg';

export const SHARDS = ['a', 'b', 'c'] as const;
export type ShardName = (typeof SHARDS)[number];
export type Ports = Record<ShardName, number>;

export const ACCOUNTS = 8;
export const OPENING_BALANCE = 1000;
export const BANK_SCHEMA = `
  CREATE TABLE accounts AS SELECT id, ${OPENING_BALANCE} AS balance FROM generate_series(0, ${ACCOUNTS - 1}) id;
  CREATE TABLE entries (transfer int NOT NULL)`;

/** Three shards, on a server each. A transfer takes from the first, and pays into the other two. */
export function openBank(ports: Ports) {
  const chaos = Object.fromEntries(
    SHARDS.map((name) => [
      name,
      {
        url: `postgres://postgres@127.0.0.1:${ports[name]}/postgres`,
        // The rows of a transfer in doubt stay locked until it is recovered.
        variables: { lock_timeout: '2s' },
      },
    ]),
  );
  const configurations = new DatabaseConfigurations({ chaos }, { env: 'chaos', vars: {} });
  const handler = new ConnectionHandler(configurations);
  const shards = Object.fromEntries(SHARDS.map((name) => [name, { writing: name }]));
  const pool = createPool(handler, ConnectsTo({ shards })(class Account {}));

  const book = (shard: ShardName, id: number, account: number, amount: number) =>
    connectedTo({ shard }, async () => {
      await pool.query('UPDATE accounts SET balance = balance + $1 WHERE id = $2', [
        amount,
        account,
      ]);
      await pool.query('INSERT INTO entries VALUES ($1)', [id]);
    });
  const transfer = (id: number, account: number) =>
    transaction(
      async () => {
        for (const shard of SHARDS) await book(shard, id, account, shard === 'a' ? -2 : 1);
      },
      { twoPhase: true },
    );
  return { handler, configurations, transfer };
}
