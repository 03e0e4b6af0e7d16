const { connectedTo, transaction } = require('connects-to');
const { createPool } = require('connects-to/pg');
const { eq, sql } = require('drizzle-orm');
const { drizzle } = require('drizzle-orm/node-postgres');
const { integer, pgTable } = require('drizzle-orm/pg-core');
const { declined, newHandler, ShardRecord } = require('./shop');

const orders = pgTable('orders', { id: integer().primaryKey() });

module.exports = async () => {
  const handler = newHandler();
  const db = drizzle(createPool(handler, ShardRecord), { schema: { orders } });
  const add = (id, through = db) => through.insert(orders).values({ id });
  const on = (shard, fn) => connectedTo({ shard }, fn);

  const scenarios = {
    async routing() {
      await Promise.all([on('one', () => add(1)), on('two', () => add(2))]);
      const byId = db
        .select()
        .from(orders)
        .where(eq(orders.id, sql.placeholder('id')))
        .prepare('by_id');
      const reading = (fn) => connectedTo({ shard: 'one', role: 'reading' }, fn);
      return {
        prepared: await Promise.all(
          ['one', 'two'].map((shard) => on(shard, () => byId.execute({ id: 1 }))),
        ),
        relational: await on('two', () => db.query.orders.findMany()),
        replica: (await reading(() => db.execute(sql`SELECT pg_is_in_recovery() AS replica`))).rows,
        refusal: await reading(() => add(3)).catch((error) => error.cause.name),
      };
    },

    transactions: () =>
      on('two', async () => {
        await db.transaction(async (tx) => {
          await add(1, tx);
          await declined(
            (fn) => tx.transaction(fn),
            () => add(2, tx),
          );
        });
        await declined(transaction, async () => {
          await add(3);
          await db.transaction((tx) => add(4, tx));
        });
      }),
  };
  return { scenarios, close: () => handler.close() };
};
