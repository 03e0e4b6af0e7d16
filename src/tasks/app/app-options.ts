import type { DatabaseConfig } from '../../config/database-config';
import { ConfigurationError } from '../../errors';

/** A TypeORM `DataSource`. It is described by its shape, since an app with Prisma has no TypeORM. */
export interface AppDataSource {
  readonly options: object;
}

/** The options of a DataSource that tasks read for themselves. TypeORM is given the rest. */
export interface AppOptions {
  readonly schema?: string | undefined;
  readonly entities?: object | undefined;
  readonly migrations?: object | undefined;
  readonly migrationsTableName?: string | undefined;
  readonly migrationsTransactionMode?: DatabaseConfig['migrationsTransaction'] | undefined;
  readonly metadataTableName?: string | undefined;
  readonly uuidExtension?: string | undefined;
  readonly installExtensions?: boolean | undefined;
  readonly extensions?: readonly string[] | undefined;
}

export function appOptionsOf(caller: string, dataSource: unknown): AppOptions {
  if (dataSource === undefined) return {};
  const { options } = Object(dataSource) as Partial<AppDataSource>;
  if (typeof options === 'object' && options !== null) return options;
  throw new ConfigurationError(
    `${caller}: dataSource must be a DataSource, such as createDataSource gives.`,
  );
}

/** As in TypeORM, a list may be an object, such as `import * as entities`. */
export function itemsOf(list: object | undefined): unknown[] {
  return Object.values(list ?? []);
}

/** The entry's setting overrides the DataSource's, since it is specific to one database. */
export function migrationsTableOf(config: DatabaseConfig, app: AppOptions): string {
  return config.states('migrations_table')
    ? config.migrationsTable
    : (app.migrationsTableName ?? config.migrationsTable);
}

export function transactionModeOf(
  config: DatabaseConfig,
  app: AppOptions,
): DatabaseConfig['migrationsTransaction'] {
  return config.states('migrations_transaction')
    ? config.migrationsTransaction
    : (app.migrationsTransactionMode ?? config.migrationsTransaction);
}

export function metadataTableOf(app: AppOptions): string {
  return app.metadataTableName ?? 'typeorm_metadata';
}
