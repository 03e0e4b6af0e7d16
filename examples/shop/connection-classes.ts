import { ConnectsTo } from 'connects-to';

/** The catalogue, which every region shares. */
@ConnectsTo({ database: { writing: 'primary', reading: 'primary_replica' } })
export abstract class ApplicationRecord {}

/** Orders, which stay in their region. */
@ConnectsTo({
  shards: { europe: { writing: 'shard_europe' }, america: { writing: 'shard_america' } },
})
export abstract class RegionRecord {}
