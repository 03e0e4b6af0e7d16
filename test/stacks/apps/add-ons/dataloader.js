const { connectedTo, perContext, transaction } = require('connects-to');
const DataLoader = require('dataloader');
const { In } = require('typeorm');
const { declined, newDataSource, newHandler, Order } = require('./shop');

module.exports = async () => {
  const handler = newHandler();
  const orders = (await newDataSource(handler)).getRepository(Order);
  const batches = [];
  const loader = perContext(
    () =>
      new DataLoader(async (ids) => {
        batches.push(ids);
        const found = await orders.findBy({ id: In(ids) });
        return ids.map((id) => found.find((order) => order.id === id));
      }),
  );
  const note = async (id) => (await loader().load(id))?.note ?? null;
  const request = (shard, fn) => connectedTo({ shard, lock: true }, fn);

  const scenarios = {
    async requests() {
      const notes = () =>
        Promise.all([note(1), note(2)]).then(async (both) => [...both, await note(1)]);
      return { notes: await Promise.all([request('one', notes), request('two', notes)]), batches };
    },

    rollback: () =>
      request('one', async () => {
        let inside;
        await declined(transaction, async () => {
          await orders.save({ id: 3, note: 'never committed' });
          inside = await note(3);
        });
        return [inside, await note(3)];
      }),
  };
  return { scenarios, close: () => handler.close() };
};
