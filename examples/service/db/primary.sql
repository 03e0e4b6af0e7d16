CREATE TABLE tenant_rows (name text PRIMARY KEY, shard text NOT NULL);
CREATE VIEW tenants AS SELECT *, this_server() AS server FROM tenant_rows;
