# `npm run start:service` starts these servers and fills the addresses in.
development: &databases
  primary: { url: '${PRIMARY_URL}' }
  primary_replica: { url: '${PRIMARY_REPLICA_URL}', replica: true }
  shard_one: { url: '${SHARD_ONE_URL}' }
  shard_one_replica: { url: '${SHARD_ONE_REPLICA_URL}', replica: true }
  shard_two: { url: '${SHARD_TWO_URL}' }
  shard_two_replica: { url: '${SHARD_TWO_REPLICA_URL}', replica: true }

test: *databases
production: *databases
