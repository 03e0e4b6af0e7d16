import { escapeIdentifier } from 'pg';
import type { DatabaseConfig } from '../config/database-config';
import { schemasOf } from './search-path';
import { Setting } from './settings';

/**
 * The search path of a tenant that shares its pool with others. It goes ahead of each statement, and
 * ends with the transaction, so no session ever holds one.
 */
export class TenantSchema {
  readonly name: string;
  readonly searchPath: string;
  readonly setting: Setting;

  /** The template's own path follows it, since that is where extensions are. */
  constructor(name: string, template: DatabaseConfig) {
    const schemas = [name, ...schemasOf(template.schemaSearchPath ?? 'public')];
    this.name = name;
    this.searchPath = schemas.map(escapeIdentifier).join(',');
    this.setting = new Setting('search_path', this.searchPath);
  }
}

/** The pool that such tenants share. A statement that came without a path finds no table in it. */
export function sharedBySchemas(template: DatabaseConfig): DatabaseConfig {
  return template.with({ schema_search_path: 'pg_catalog' });
}
