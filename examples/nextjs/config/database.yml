# A database for each tenant, on one server. With no REPLICA_URL, the writer stands in for a replica.
development: &databases
  acme:
    url: <%= ENV.fetch('WRITER_URL', 'postgres://localhost') %>/acme
  acme_replica:
    url: <%= ENV['REPLICA_URL'] || ENV.fetch('WRITER_URL', 'postgres://localhost') %>/acme
    replica: true
  globex:
    url: <%= ENV.fetch('WRITER_URL', 'postgres://localhost') %>/globex
  globex_replica:
    url: <%= ENV['REPLICA_URL'] || ENV.fetch('WRITER_URL', 'postgres://localhost') %>/globex
    replica: true

production: *databases
