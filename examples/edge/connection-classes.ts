import { byHash, ConnectsTo } from 'connects-to';

@ConnectsTo({
  shards: {
    one: { writing: 'shard_one' },
    two: { writing: 'shard_two' },
    three: { writing: 'shard_three' },
  },
  shardBy: byHash({ shards: ['one', 'two', 'three'] }),
})
export abstract class DocumentRecord {}
