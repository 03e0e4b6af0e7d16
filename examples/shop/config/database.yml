# `npm start` starts these servers on free ports, and fills the ports in.
default: &default
  host: 127.0.0.1
  username: postgres
  max_connections: 5

development:
  primary:
    <<: *default
    port: ${PRIMARY_PORT}
    database: shop
  primary_replica:
    <<: *default
    port: ${REPLICA_PORT}
    database: shop
    replica: true
  shard_europe:
    <<: *default
    port: ${EUROPE_PORT}
    database: shop_europe
  shard_america:
    <<: *default
    port: ${AMERICA_PORT}
    database: shop_america
