const { afterCommit, captureContext, connectedTo, transaction } = require('connects-to');
const { createPool } = require('connects-to/pg');
const PgBoss = require('pg-boss');
const { ApplicationRecord, declined, newHandler, ShardRecord } = require('./shop');

module.exports = async () => {
  const handler = newHandler();
  const jobs = createPool(handler, ApplicationRecord);
  const shards = createPool(handler, ShardRecord);
  const boss = new PgBoss({ db: { executeSql: (text, values) => jobs.query(text, values) } });
  await boss.start();
  const add = (id) => shards.query('INSERT INTO orders (id) VALUES ($1)', [id]);

  const scenarios = {
    async jobs() {
      await boss.createQueue('follow-up');
      for (const [shard, id] of [
        ['one', 1],
        ['two', 2],
      ]) {
        await connectedTo({ shard, lock: true }, () =>
          transaction(async () => {
            await add(id);
            await afterCommit(async () =>
              boss.send('follow-up', { id, context: await captureContext() }),
            );
          }),
        );
      }
      await new Promise((resolve, reject) => {
        const work = (batch) =>
          Promise.all(
            batch.map(({ data }) => connectedTo(data.context, () => add(data.id + 10))),
          ).then(resolve, reject);
        boss.work('follow-up', { batchSize: 2 }, work).catch(reject);
      });
    },

    async transactions() {
      await boss.createQueue('welcome');
      await transaction(() => boss.send('welcome', { id: 1 }));
      await declined(transaction, () => boss.send('welcome', { id: 2 }));
      await connectedTo({ shard: 'one' }, () =>
        transaction(async () => {
          await add(3);
          await boss.send('welcome', { id: 3 });
        }),
      );
    },
  };
  return { scenarios, close: () => boss.stop().then(() => handler.close()) };
};
