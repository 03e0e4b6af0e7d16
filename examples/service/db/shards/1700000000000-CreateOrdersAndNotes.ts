import type { MigrationInterface, QueryRunner } from 'typeorm';
import { THIS_SERVER } from '../this-server';

export class CreateOrdersAndNotes1700000000000 implements MigrationInterface {
  async up(runner: QueryRunner): Promise<void> {
    await runner.query(THIS_SERVER);
    await runner.query(`
      CREATE TABLE order_rows (id serial PRIMARY KEY, tenant text NOT NULL, item text NOT NULL);
      CREATE INDEX ON order_rows (tenant, id);
      CREATE VIEW orders AS SELECT *, this_server() AS server FROM order_rows;

      CREATE TABLE note_rows (id serial PRIMARY KEY, tenant text NOT NULL, text text NOT NULL);
      CREATE INDEX ON note_rows (tenant, id);
      CREATE VIEW notes AS SELECT *, this_server() AS server FROM note_rows`);
  }

  async down(runner: QueryRunner): Promise<void> {
    await runner.query('DROP TABLE order_rows, note_rows CASCADE; DROP FUNCTION this_server');
  }
}
