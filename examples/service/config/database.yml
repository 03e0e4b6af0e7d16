# `npm run start:service` starts these servers and fills the addresses in.
development: &databases
  primary: { url: '${PRIMARY_URL}', migrations_paths: db/primary }
  primary_replica: { url: '${PRIMARY_REPLICA_URL}', replica: true }
  shard_one: { url: '${SHARD_ONE_URL}', migrations_paths: db/shards }
  shard_one_replica: { url: '${SHARD_ONE_REPLICA_URL}', replica: true }
  shard_two: { url: '${SHARD_TWO_URL}', migrations_paths: db/shards }
  shard_two_replica: { url: '${SHARD_TWO_REPLICA_URL}', replica: true }
  # The template of a tenant's own database. It is migrated too, and holds no rows.
  own: { url: '${OWN_URL}', migrations_paths: db/shards, max_idle: 1 }
  own_replica: { url: '${OWN_REPLICA_URL}', replica: true, max_idle: 1 }

test: *databases
production: *databases
