const { afterCommit, connectedTo, transaction } = require('connects-to');
const { createPool } = require('connects-to/pg');
const addOn = require('typeorm-transactional');
const { declined, newDataSource, newHandler, Order, ShardRecord } = require('./shop');

module.exports = async () => {
  addOn.initializeTransactionalContext({ storageDriver: process.env.STORAGE_DRIVER ?? 'AUTO' });
  const handler = newHandler();
  const dataSource = addOn.addTransactionalDataSource(await newDataSource(handler));
  const orders = dataSource.getRepository(Order);
  const add = (id) => orders.save({ id });
  const theirs = (fn, propagation) => addOn.runInTransaction(fn, { propagation });
  const onOne = (fn) => connectedTo({ shard: 'one' }, fn);

  const scenarios = {
    alone: () =>
      Promise.all([
        connectedTo({ shard: 'two' }, () => theirs(() => add(1))),
        onOne(() =>
          declined(theirs, async () => {
            await add(2);
            await dataSource.query('INSERT INTO orders (id) VALUES (3)');
            await theirs(() => add(4), 'REQUIRES_NEW');
            await theirs(() => add(5), 'NOT_SUPPORTED');
          }),
        ),
      ]).then(() => {}),

    async guards() {
      const attempts = [
        () => onOne(() => dataSource.query('BEGIN')),
        () => connectedTo({ shard: 'one', role: 'reading' }, () => theirs(() => add(1))),
        () =>
          theirs(async () => {
            await onOne(() => add(2));
            await connectedTo({ shard: 'two' }, () => add(3));
          }),
      ];
      const outcomes = await Promise.allSettled(attempts.map((attempt) => attempt()));
      return outcomes.map(({ reason }) => reason?.name);
    },

    oursInside: () =>
      onOne(() =>
        declined(theirs, async () => {
          const pool = createPool(handler, ShardRecord);
          const separately = (fn) => transaction(fn, { requiresNew: true });
          await add(1);
          await transaction(() => pool.query('INSERT INTO orders (id) VALUES (2)'));
          await afterCommit(() => add(3));
          await separately(async () => {
            await add(4);
            await theirs(() => dataSource.query('INSERT INTO orders (id) VALUES (5)'));
          });
          await declined(separately, () => add(6));
          await connectedTo({ shard: 'two' }, () => separately(() => add(7)));
          await add(8);
        }),
      ),

    oursOutside: () =>
      onOne(() =>
        declined(transaction, async () => {
          await theirs(() => add(1));
          await theirs(() => add(2), 'REQUIRES_NEW');
        }),
      ),

    notSupported: () =>
      onOne(() => declined(transaction, () => theirs(() => add(1), 'NOT_SUPPORTED'))),
  };
  return { scenarios, close: () => handler.close() };
};
