const { ConnectionHandler, ConnectsTo, DatabaseConfigurations } = require('connects-to');
const { createDataSource } = require('connects-to/typeorm');
const { EntitySchema } = require('typeorm');

class ApplicationRecord {}
ConnectsTo({ database: { writing: 'primary' } })(ApplicationRecord);

class ShardRecord {}
ConnectsTo({
  shards: { one: { writing: 'shard_one', reading: 'shard_one_a' }, two: { writing: 'shard_two' } },
})(ShardRecord);

class Order extends ShardRecord {}
const orderSchema = new EntitySchema({
  name: 'Order',
  target: Order,
  tableName: 'orders',
  columns: { id: { type: 'int', primary: true }, note: { type: 'text', nullable: true } },
});

const test = JSON.parse(process.env.DATABASES);
const configurations = new DatabaseConfigurations({ test }, { env: 'test' });

module.exports = {
  ApplicationRecord,
  ShardRecord,
  Order,
  configurations,
  newHandler: () => new ConnectionHandler(configurations),
  newDataSource: (handler) => createDataSource(handler, { entities: [orderSchema] }).initialize(),

  /** Runs `work` through `open`, and then makes that transaction fail. */
  async declined(open, work) {
    const decline = new Error('Declined');
    await open(async () => {
      await work();
      throw decline;
    }).catch((error) => {
      if (error !== decline) throw error;
    });
  },
};
