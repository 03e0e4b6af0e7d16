import type { Client } from 'pg';
import type { DatabaseConfig } from '../../config/database-config';
import type { Orm, RecordTable } from './record-tables';

export interface Migration {
  /** The digits that order it: TypeORM's timestamp, or the start of Prisma's folder name. */
  readonly version: string;
  /** As the ORM records it: the class's name, or the folder's. */
  readonly name: string;
}

/** A migration, and how it stands on one database. */
export interface MigrationState extends Migration {
  /**
   * `changed` is applied, from a file that has since been edited. `missing` is applied, with no file.
   * `failed` began and did not finish, and stops all migrating until a person resolves it.
   */
  readonly state: 'applied' | 'pending' | 'changed' | 'missing' | 'failed';
}

/** What a history is given while it changes a database. Its caller holds the lock. */
export interface Run {
  /** The `lock_timeout` that the session has, for putting it back after a statement that needs none. */
  readonly lockTimeoutMs: number;
  /** TypeORM's mode, if the caller chose one. */
  readonly transaction?: DatabaseConfig['migrationsTransaction'] | undefined;
  /** Retries work that met `lock_timeout` (55P03) and left nothing behind, a few times. */
  retrying<T>(work: () => Promise<T>): Promise<T>;
  /** To be called as each migration is done. */
  done(migration: Migration): void;
}

/** One database's migration records, kept as its ORM keeps them. */
export interface History {
  /** Where the records are, or will be. New ones go to the first. */
  readonly tables: readonly RecordTable[];
  /** In order of version. It creates and changes nothing. */
  states(): Promise<MigrationState[]>;
  /** Applies pending migrations in the order given. An error names the one that failed. */
  up(migrations: readonly Migration[], run: Run): Promise<void>;
  /** Undoes applied migrations in the order given, and refuses first if one cannot be undone. */
  down(migrations: readonly Migration[], run: Run): Promise<void>;
  /** Records a person's verdict on a migration, and runs nothing. */
  resolve(migration: Migration, as: 'applied' | 'rolled-back'): Promise<void>;
  /**
   * Marks migrations as applied without running them, after a dump that contains them was loaded.
   */
  adopt(migrations: readonly Migration[]): Promise<void>;
}

/** The migrations of one group of databases. It is loaded once for them all. */
export interface MigrationSet {
  /** In order of version. */
  readonly migrations: readonly Migration[];
  /** Unset where there are no migrations. */
  readonly orm: Orm | undefined;
  /** Whether a migration's SQL names a schema, and so may change it whatever the search path. */
  names?(migration: Migration, schema: string): boolean;
  /** False only where its text shows that it puts no row in a table. */
  mayInsertRows(migration: Migration): boolean;
  historyOn(client: Client, config: DatabaseConfig): Promise<History>;
}

/** Equal versions keep their order, as in TypeORM. */
export function byVersion(one: Migration, other: Migration): number {
  return Number(one.version) - Number(other.version);
}
