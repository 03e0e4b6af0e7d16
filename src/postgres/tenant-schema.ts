import { escapeIdentifier, escapeLiteral } from 'pg';
import type { DatabaseConfig } from '../config/database-config';
import { schemasOf } from './search-path';

/**
 * The search path of a tenant that shares its pool with others. It goes ahead of each statement, and
 * ends with the transaction, so no session ever holds one.
 */
export class TenantSchema {
  readonly name: string;
  readonly searchPath: string;
  /** For a lone statement, where `SET LOCAL` would warn. */
  readonly beforeStatement: string;
  /** For a transaction, where a `SELECT` would fix the snapshot too early. */
  readonly inTransaction: string;

  /** The template's own path follows it, since that is where extensions are. */
  constructor(name: string, template: DatabaseConfig) {
    const schemas = [name, ...schemasOf(template.schemaSearchPath ?? 'public')];
    this.name = name;
    this.searchPath = schemas.map(escapeIdentifier).join(',');
    this.beforeStatement = `SELECT pg_catalog.set_config('search_path', ${escapeLiteral(this.searchPath)}, true)`;
    this.inTransaction = `SET LOCAL search_path = ${this.searchPath}`;
  }
}

/** The pool that such tenants share. A statement that came without a path finds no table in it. */
export function sharedBySchemas(template: DatabaseConfig): DatabaseConfig {
  return template.with({ schema_search_path: 'pg_catalog' });
}
