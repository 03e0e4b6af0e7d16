import { byDirectory, ConnectsTo } from 'connects-to';

/** What all tenants share. */
@ConnectsTo({ database: { writing: 'primary', reading: 'primary_replica' } })
export abstract class ApplicationRecord {}

/** What belongs to one tenant, and lives on its shard: one of these, or a database of its own. */
@ConnectsTo({
  shards: {
    one: { writing: 'shard_one', reading: 'shard_one_replica' },
    two: { writing: 'shard_two', reading: 'shard_two_replica' },
  },
  shardBy: byDirectory({ database: 'primary' }),
})
export abstract class TenantRecord {}
