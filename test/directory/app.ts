import { afterEach } from '@jest/globals';
import {
  byDirectory,
  ConnectionHandler,
  ConnectsTo,
  DatabaseConfigurations,
  type ByDirectoryOptions,
  type DatabaseSettings,
} from 'connects-to';
import { createPool } from 'connects-to/pg';
import { escapeIdentifier } from 'pg';
import { query } from '../cluster/query';
import { useTypeormApp } from '../tasks/typeorm-app';

/** A directory in `primary`, two declared shards, and a template for tenants of their own. */
export function useTenantApp() {
  const app = useTypeormApp();
  const handlers: ConnectionHandler[] = [];
  const prefix = app.settings('shard_2').database;

  const entries = (more: Record<string, DatabaseSettings> = {}) => ({
    primary: app.settings('primary'),
    shard_1: { ...app.settings('shard_1'), migrations_paths: 'db/shards' },
    shard_2: { ...app.settings('shard_2'), migrations_paths: 'db/shards' },
    ...more,
  });
  const configurations = (more?: Record<string, DatabaseSettings>) =>
    new DatabaseConfigurations({ test: entries(more) }, { env: 'test', vars: {} });

  /** All that one process has: nothing is shared with another. */
  function newProcess(options: ByDirectoryOptions = {}, more?: Record<string, DatabaseSettings>) {
    const Tenant = ConnectsTo({
      shards: { one: { writing: 'shard_1' }, two: { writing: 'shard_2' } },
      shardBy: byDirectory({ database: 'primary', ...options }),
    })(class Tenant {});
    const handler = new ConnectionHandler(configurations(more));
    handlers.push(handler);
    return {
      Tenant,
      handler,
      directory: handler.directory(Tenant),
      pool: createPool(handler, Tenant),
    };
  }

  /** The databases that were made from the template `shard_2`. */
  const made = async () =>
    (
      await app.query(
        'primary',
        'SELECT datname FROM pg_database WHERE starts_with(datname, $1) ORDER BY 1',
        [`${prefix}_`],
      )
    ).map(({ datname }) => datname as string);

  afterEach(async () => {
    await Promise.all(handlers.splice(0).map((handler) => handler.close()));
    await app.query('primary', 'DROP SCHEMA IF EXISTS connects_to CASCADE');
    for (const name of await made())
      await app.query('primary', `DROP DATABASE ${escapeIdentifier(name)} WITH (FORCE)`);
    for (const { nspname } of await app.query(
      'shard_2',
      'SELECT nspname FROM pg_namespace WHERE starts_with(nspname, $1)',
      [prefix],
    ))
      await app.query('shard_2', `DROP SCHEMA ${escapeIdentifier(nspname as string)} CASCADE`);
  });

  return {
    app,
    prefix,
    entries,
    configurations,
    newProcess,
    made,
    closing: (handler: ConnectionHandler) => (handlers.push(handler), handler),
    /** SQL on a tenant's own database, through the test's own connection. */
    queryIn: (database: string, sql: string) =>
      query({ ...app.settings('primary'), database }, sql),
  };
}
