import { escapeIdentifier, escapeLiteral, type Client } from 'pg';
import type { DataSource, MigrationInterface, QueryRunner } from 'typeorm';
import type { DatabaseConfig } from '../../../config/database-config';
import { ConfigurationError } from '../../../errors';
import { quotedTable } from '../../../postgres/names';
import type { PostgresDriver } from '../../../typeorm/internals';
import { describeServer, viewOf } from '../../../typeorm/schema/view';
import { byVersion, type History, type Migration, type MigrationState, type Run } from '../history';
import { ensureSchema, keepSearchPath } from '../../admin/home-schema';
import type { RecordTable } from '../record-tables';
import { Executor } from './executor';
import { installPrerequisites } from './prerequisites';
import type { TypeormRecords } from './records';
import { MigrationRunner, type Unprotected } from './runner';

export interface TypeormMigration extends Migration {
  readonly Class: new () => MigrationInterface;
  /** The migration's own choice, which wins over the mode. */
  readonly transaction: boolean | undefined;
}

/**
 * The marker table, format 1. It exists only while a migration runs outside a transaction, or after
 * one was interrupted.
 */
const UNFINISHED = 'connects_to_unfinished_v1';

interface Parts {
  /** Holds the app's options and entities, and no connection. */
  readonly base: DataSource;
  readonly migrations: readonly TypeormMigration[];
  readonly records: TypeormRecords;
  /** The transaction mode to use if the caller chooses none. */
  readonly mode: Mode;
  readonly client: Client;
  readonly config: DatabaseConfig;
}

/** TypeORM's `migrations` table, written by TypeORM's own executor. */
export class TypeormHistory implements History {
  readonly #base: DataSource;
  readonly #migrations: readonly TypeormMigration[];
  readonly #records: TypeormRecords;
  readonly #mode: Mode;
  readonly #client: Client;
  readonly #config: DatabaseConfig;
  #view: Promise<DataSource> | undefined;
  #unprotected: Unprotected | undefined;
  /** Whether `states` found the table of records. Unset once a migration or a dump may have changed that. */
  #hasTable: boolean | undefined;

  constructor({ base, migrations, records, mode, client, config }: Parts) {
    this.#base = base;
    this.#migrations = migrations;
    this.#records = records;
    this.#mode = mode;
    this.#client = client;
    this.#config = config;
  }

  get tables(): readonly RecordTable[] {
    return this.#records.tables;
  }

  async states(): Promise<MigrationState[]> {
    const { records, hasTable, hasMark } = await this.#records.read(UNFINISHED);
    this.#hasTable = hasTable;
    const recorded = new Map(records.map(({ name, timestamp }) => [name, timestamp]));
    const places = new Map([...recorded.keys()].map((name, at) => [name, at]));
    const unfinished = hasMark ? await this.#unfinished() : undefined;

    const states = this.#migrations.map(({ name, version }): MigrationState => {
      const isApplied = recorded.delete(name);
      const brokeOff = unfinished?.name === name && (unfinished.direction === 'up') !== isApplied;
      return { name, version, state: brokeOff ? 'failed' : isApplied ? 'applied' : 'pending' };
    });
    for (const [name, version] of recorded) states.push({ name, version, state: 'missing' });
    // Of equal timestamps, the one that was applied last is undone first.
    const placeOf = ({ name }: Migration): number => places.get(name) ?? places.size;
    return states.sort((one, other) => byVersion(one, other) || placeOf(one) - placeOf(other));
  }

  async up(wanted: readonly Migration[], run: Run): Promise<void> {
    const migrations = wanted.map((migration) => this.#find(migration));
    const mode = run.transaction ?? this.#mode;
    await this.#ensureSchema();
    await installPrerequisites(
      this.#client,
      this.#config,
      this.#base,
      migrations.map(({ Class }) => String(Class)),
    );
    let together: TypeormMigration[] = [];
    for (const migration of migrations) {
      if (mode === 'all' || (migration.transaction ?? mode === 'each')) {
        together.push(migration);
        continue;
      }
      await this.#execute(together, mode, run);
      together = [];
      await this.#outsideTransaction(migration, 'up', run, (guarded) =>
        this.#executeOnce([migration], mode, run, guarded),
      );
    }
    await this.#execute(together, mode, run);
  }

  async down(wanted: readonly Migration[], run: Run): Promise<void> {
    const migrations = wanted.map((migration) => this.#find(migration));
    const stuck = migrations.find(({ Class }) => typeof new Class().down !== 'function');
    if (stuck)
      throw new ConfigurationError(`${stuck.name} has no down method, and cannot be rolled back.`);
    const mode = run.transaction ?? this.#mode;

    this.#hasTable = undefined;

    // TypeORM's own undo takes only the last migration, and ignores `transaction = false`.
    for (const migration of migrations) {
      const view = await this.#dataSource();
      const undo = async (
        runner: QueryRunner,
        guarded: Guarded = (work) => work(),
      ): Promise<void> => {
        await guarded(() => this.#keepingPath(() => new migration.Class().down(runner))).catch(
          naming(migration),
        );
        await this.#records.remove(migration);
      };
      if (migration.transaction ?? mode !== 'none') {
        await run.retrying(() =>
          view.transaction(({ queryRunner }) => undo(queryRunner as QueryRunner)),
        );
      } else {
        await this.#outsideTransaction(migration, 'down', run, (guarded) =>
          undo(view.createQueryRunner(), guarded),
        );
      }
      run.done(migration);
    }
  }

  async adopt(wanted: readonly Migration[]): Promise<void> {
    if (wanted.length === 0) return;
    this.#hasTable = undefined;
    const view = await this.#dataSource();
    Object.assign(view, { migrations: wanted.map((one) => new (this.#find(one).Class)()) });
    await this.#ensureSchema();
    const executor = this.#executorOn(view);
    await Object.assign(executor, { fake: true, transaction: 'none' }).executePendingMigrations();
  }

  async resolve(wanted: Migration, as: 'applied' | 'rolled-back'): Promise<void> {
    if (as === 'rolled-back') await this.#records.remove(wanted);
    else if (!(await this.#records.read()).records.some(({ name }) => name === wanted.name))
      await this.adopt([wanted]);
    const states = await this.states();
    const another = states.some(({ name, state }) => state === 'failed' && name !== wanted.name);
    if (!another) await this.#client.query(await this.#unmark());
  }

  async #execute(migrations: TypeormMigration[], mode: Mode, run: Run): Promise<void> {
    let left = migrations;
    const done = (migration: Migration): void => {
      left = left.filter((other) => other !== migration);
      run.done(migration);
    };
    if (left.length > 0) await run.retrying(() => this.#executeOnce(left, mode, { ...run, done }));
  }

  async #executeOnce(
    migrations: TypeormMigration[],
    mode: Mode,
    run: Run,
    guarded: Guarded = (work) => work(),
  ): Promise<void> {
    const view = await this.#dataSource();
    let current: TypeormMigration | undefined;
    // Each database gets instances of its own, since they run concurrently.
    const instances = migrations.map((migration) => {
      const instance = new migration.Class();
      const up = async (runner: QueryRunner): Promise<unknown> => {
        if (current && mode !== 'all') run.done(current);
        current = migration;
        return await guarded(() => this.#keepingPath(() => instance.up(runner)));
      };
      return { name: migration.name, transaction: migration.transaction, up };
    });
    Object.assign(view, { migrations: instances });
    const executor = Object.assign(this.#executorOn(view), { transaction: mode });
    await executor.executePendingMigrations().catch((error: unknown) => naming(current)(error));
    for (const migration of mode === 'all' ? migrations : migrations.slice(-1)) run.done(migration);
  }

  /**
   * Restores the search path after a migration. Otherwise a path that it sets would send its
   * record, and later migrations, to another schema.
   */
  async #keepingPath(migrate: () => Promise<unknown>): Promise<void> {
    const restore = this.#config.schemaSearchPath ? await keepSearchPath(this.#client) : undefined;
    await migrate();
    await restore?.();
  }

  /**
   * Keeps a marker table while the migration runs, so that a later run can detect that it is half
   * applied.
   */
  async #outsideTransaction(
    { name }: Migration,
    direction: 'up' | 'down',
    run: Run,
    work: (guarded: Guarded) => Promise<void>,
  ): Promise<void> {
    const unmark = await this.#unmark();
    await this.#client.query(
      `${unmark}; CREATE TABLE ${UNFINISHED} AS SELECT ${escapeLiteral(name)}::text AS name, '${direction}'::text AS direction`,
    );
    const state: Unprotected = { run, hasChanged: false };
    const guarded: Guarded = async (body) => {
      this.#unprotected = state;
      try {
        return await body();
      } finally {
        this.#unprotected = undefined;
      }
    };
    await work(guarded).catch(async (error: unknown) => {
      if (!state.hasChanged) await this.#client.query(`ROLLBACK; ${unmark}`).catch(() => {});
      throw error;
    });
    await this.#client.query(unmark);
  }

  /**
   * An executor reads its table's schema from the driver once, at construction. Migrations must
   * then see the app's schema again.
   */
  #executorOn(view: DataSource): Executor {
    const driver = view.driver as PostgresDriver;
    const { options } = driver;
    const [table] = this.#records.tables;
    if (table.schema !== driver.schema) driver.options = { ...options, schema: table.schema };
    const sql = driver.options.schema ? quotedTable(table) : escapeIdentifier(table.name);
    const executor = new Executor(view, { sql, exists: this.#hasTable });
    driver.options = options;
    this.#hasTable = undefined;
    return executor;
  }

  async #ensureSchema(): Promise<void> {
    const [{ schema }] = this.#records.tables;
    const { searchSchema } = (await this.#dataSource()).driver as PostgresDriver;
    if (searchSchema === schema) return;
    await ensureSchema(this.#client, schema);
    // A schema that is new may be the first on the search path.
    this.#view = undefined;
  }

  async #unfinished(): Promise<Record<string, string> | undefined> {
    return (await this.#client.query<Record<string, string>>(`TABLE ${UNFINISHED}`)).rows[0];
  }

  // Qualified, since a later schema on the search path may have a mark of its own.
  async #unmark(): Promise<string> {
    const { searchSchema = 'public' } = (await this.#dataSource()).driver as PostgresDriver;
    return `DROP TABLE IF EXISTS ${escapeIdentifier(searchSchema)}.${UNFINISHED}`;
  }

  #dataSource(): Promise<DataSource> {
    return (this.#view ??= (async () => {
      const [{ schema, name }] = this.#records.tables;
      const { view, driver } = viewOf(
        this.#base,
        (own) => new MigrationRunner(own, this.#client, schema, () => this.#unprotected),
      );
      const options = { ...view.options, migrationsTableName: name };
      Object.assign(view, { options, isInitialized: true });
      await describeServer(view, driver);
      return view;
    })());
  }

  #find({ name }: Migration): TypeormMigration {
    const migration = this.#migrations.find((one) => one.name === name);
    if (migration) return migration;
    throw new ConfigurationError(`${name} is recorded, but its file is missing. Restore the file.`);
  }
}

type Mode = DatabaseConfig['migrationsTransaction'];
type Guarded = (work: () => Promise<unknown>) => Promise<unknown>;

function naming(migration: Migration | undefined): (error: unknown) => never {
  return (error) => {
    if (!migration) throw error;
    const { message = String(error), code } = (error ?? {}) as { message?: string; code?: unknown };
    throw Object.assign(new Error(`${migration.name}: ${message}`, { cause: error }), { code });
  };
}
