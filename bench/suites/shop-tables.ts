import type { Server } from '../../test/cluster';

export const CUSTOMERS = 1000;
const ORDERS_EACH = 20;

export const WORKLOADS = ['read by key', '20-row join', 'insert', 'short transaction'] as const;
export type ShopWorkload = (typeof WORKLOADS)[number];

export function prepare(server: Server): Promise<unknown> {
  return server.query(`
    CREATE TABLE customers (id int PRIMARY KEY, name text NOT NULL);
    CREATE TABLE orders (id serial PRIMARY KEY, customer_id int NOT NULL, total int NOT NULL);
    CREATE TABLE visits (id serial PRIMARY KEY, customer_id int NOT NULL);
    CREATE INDEX ON orders (customer_id);
    INSERT INTO customers SELECT n, 'Customer ' || n FROM generate_series(0, ${CUSTOMERS - 1}) n;
    INSERT INTO orders (customer_id, total)
      SELECT id, n FROM customers, generate_series(1, ${ORDERS_EACH}) n ORDER BY id;
    ANALYZE;
  `);
}

export function reset(server: Server): Promise<unknown> {
  return server.query('TRUNCATE visits');
}
