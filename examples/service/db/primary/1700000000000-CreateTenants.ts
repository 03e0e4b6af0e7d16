import type { MigrationInterface, QueryRunner } from 'typeorm';
import { THIS_SERVER } from '../this-server';

export class CreateTenants1700000000000 implements MigrationInterface {
  async up(runner: QueryRunner): Promise<void> {
    await runner.query(THIS_SERVER);
    await runner.query(`
      CREATE TABLE tenant_rows (name text PRIMARY KEY);
      CREATE VIEW tenants AS SELECT *, this_server() AS server FROM tenant_rows`);
  }

  async down(runner: QueryRunner): Promise<void> {
    await runner.query('DROP TABLE tenant_rows CASCADE; DROP FUNCTION this_server');
  }
}
