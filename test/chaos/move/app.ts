import { byDirectory, ConnectionHandler, ConnectsTo, DatabaseConfigurations } from 'connects-to';
import { LOOPBACK } from '../../cluster/free-port';
import { SUPERUSER } from '../../cluster/query';

export type Ports = Record<'directory' | 'one' | 'two' | 'one_replica' | 'two_replica', number>;

export const MOVED = 1;
/** One stays on each shard. */
export const BYSTANDERS = { 2: 'one', 3: 'two' };
export const TABLES = ['customers', 'products', 'orders', 'items', 'payments'];

const table = (name: string, columns: string) =>
  `CREATE TABLE ${name} (tenant int, id bigint, ${columns}, PRIMARY KEY (tenant, id))`;
const refers = (column: string, parent: string) =>
  `${column} bigint NOT NULL, FOREIGN KEY (tenant, ${column}) REFERENCES ${parent}`;

export const SCHEMA = [
  table('customers', 'name text'),
  table('products', 'sold int NOT NULL DEFAULT 0'),
  table('orders', refers('customer', 'customers')),
  table('items', `${refers('"order"', 'orders')}, ${refers('product', 'products')}`),
  table('payments', refers('"order"', 'orders')),
].join('; ');

/** The first rows have negative ids, and leave the others to the writers. */
export function fill(tenant: number, each: number): string {
  const values = ['md5(n::text)', '0', '-n', '-n, -n', '-n'];
  const inserts = TABLES.map(
    (name, at) =>
      `INSERT INTO ${name} SELECT ${tenant}, -n, ${values[at]} FROM generate_series(1, ${each}) AS n`,
  );
  return `SET session_replication_role = replica; ${inserts.join('; ')}; ANALYZE`;
}

export function connect(ports: Ports) {
  const entries = Object.entries(ports).map(([name, port]) => [
    name,
    {
      host: LOOPBACK,
      port,
      username: SUPERUSER,
      database: name === 'directory' ? 'postgres' : 'app',
      replica: name.endsWith('replica'),
    },
  ]);
  const Tenant = ConnectsTo({
    shards: {
      one: { writing: 'one', reading: 'one_replica' },
      two: { writing: 'two', reading: 'two_replica' },
    },
    shardBy: byDirectory({ database: 'directory', ttl: 0.5 }),
    shardKey: 'tenant',
  })(class Tenant {});
  const configurations = new DatabaseConfigurations(
    { chaos: Object.fromEntries(entries) },
    { env: 'chaos', vars: {} },
  );
  return { Tenant, handler: new ConnectionHandler(configurations) };
}
