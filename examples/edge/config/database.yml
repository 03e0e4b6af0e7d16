development:
  shard_one: { url: '${SHARD_ONE_URL}' }
  shard_two: { url: '${SHARD_TWO_URL}' }
  shard_three: { url: '${SHARD_THREE_URL}' }
