import { randomUUID } from 'node:crypto';
import { escapeIdentifier, escapeLiteral, type Client } from 'pg';
import { ConnectsToError, listNames, quoteName } from '../../../errors';
import { ensureSchema } from '../../admin/home-schema';
import type { Ledger } from './runner';

export const PRISMA_TABLE = '_prisma_migrations';

const COLUMNS = `
  id                  VARCHAR(36) PRIMARY KEY NOT NULL,
  checksum            VARCHAR(64) NOT NULL,
  finished_at         TIMESTAMPTZ,
  migration_name      VARCHAR(255) NOT NULL,
  logs                TEXT,
  rolled_back_at      TIMESTAMPTZ,
  started_at          TIMESTAMPTZ NOT NULL DEFAULT now(),
  applied_steps_count INTEGER NOT NULL DEFAULT 0`;

/** A row that has not been rolled back. */
export interface PrismaRecord {
  readonly id: string;
  readonly name: string;
  readonly checksum: string;
  readonly finishedAt: string | null;
}

/** The table `_prisma_migrations` of one schema. */
export class PrismaRecords {
  readonly #table: string;

  constructor(
    private readonly client: Client,
    readonly schema: string,
  ) {
    this.#table = `${escapeIdentifier(schema)}.${PRISMA_TABLE}`;
  }

  /** Undefined where there is no table. */
  async read(): Promise<PrismaRecord[] | undefined> {
    const { rowCount } = await this.client.query(
      `SELECT FROM pg_catalog.pg_class WHERE relname = $2 AND relkind IN ('r', 'p')
          AND relnamespace = (SELECT oid FROM pg_catalog.pg_namespace WHERE nspname = $1)`,
      [this.schema, PRISMA_TABLE],
    );
    if (!rowCount) return undefined;
    const { rows } = await this.client.query<PrismaRecord>(
      `SELECT id, migration_name AS name, checksum, finished_at::text AS "finishedAt"
         FROM ${this.#table} WHERE rolled_back_at IS NULL ORDER BY started_at`,
    );
    return rows;
  }

  /** Prisma's P3005: tables with no history were made some other way. */
  async checkSchemaEmpty(database: string): Promise<void> {
    const { rows } = await this.client.query<{ name: string }>(
      `SELECT relname AS name FROM pg_class c
        WHERE relnamespace = (SELECT oid FROM pg_namespace WHERE nspname = $1) AND relkind IN ('r', 'p')
          AND NOT EXISTS (SELECT FROM pg_depend
                           WHERE classid = c.tableoid AND objid = c.oid AND deptype = 'e')
        ORDER BY 1`,
      [this.schema],
    );
    if (rows.length === 0) return;
    throw new ConnectsToError(
      'SCHEMA_NOT_EMPTY',
      `The schema ${quoteName(this.schema)} has tables (${listNames(rows.map(({ name }) => name))}) and no migration history (Prisma's P3005). Baseline it: for each migration that it already holds, run db:migrate:resolve NAME --applied --database ${database}.`,
    );
  }

  async create(): Promise<void> {
    await ensureSchema(this.client, this.schema);
    await this.client.query(`CREATE TABLE ${this.#table} (${COLUMNS})`);
  }

  async markRolledBack(name: string): Promise<void> {
    await this.client.query(this.#rollingBack(name));
  }

  /** One message, so that it is atomic both alone and inside a caller's transaction. */
  async markApplied(name: string, checksum: string): Promise<void> {
    const values = [randomUUID(), checksum, name].map(escapeLiteral).join(', ');
    await this.client.query(`${this.#rollingBack(name)};
      INSERT INTO ${this.#table} (id, checksum, migration_name, logs, started_at, finished_at)
      SELECT ${values}, '', at, at FROM clock_timestamp() AS at`);
  }

  applying(name: string, checksum: string): Ledger {
    const id = escapeLiteral(randomUUID());
    const row = `id = ${id}`;
    const started = `INSERT INTO ${this.#table} (id, checksum, migration_name)
      SELECT ${id}, ${escapeLiteral(checksum)}, ${escapeLiteral(name)}
       WHERE NOT EXISTS (SELECT FROM ${this.#table} WHERE ${row})`;
    const update = `${started}; UPDATE ${this.#table} SET`;
    return {
      started,
      finished: `${update} applied_steps_count = 1, finished_at = clock_timestamp() WHERE ${row}`,
      withdrawn: `DELETE FROM ${this.#table} WHERE ${row}`,
      recordsEveryError: true,
      failed: (logs) => `${update} logs = ${escapeLiteral(logs)} WHERE ${row}`,
    };
  }

  /** Prisma has no state for a reverted migration, so its row is deleted. */
  undoing(records: readonly PrismaRecord[]): Ledger {
    const each = (sql: (record: PrismaRecord) => string): string =>
      records.map((record) => `${sql(record)} WHERE id = ${escapeLiteral(record.id)}`).join('; ');
    const update = `UPDATE ${this.#table} SET`;
    return {
      started: each(() => `${update} finished_at = NULL`),
      finished: each(() => `DELETE FROM ${this.#table}`),
      withdrawn: each(
        ({ finishedAt }) => `${update} finished_at = ${escapeLiteral(finishedAt ?? '')}`,
      ),
      recordsEveryError: false,
      failed: (logs) => each(() => `${update} logs = ${escapeLiteral(logs)}`),
    };
  }

  #rollingBack(name: string): string {
    return `UPDATE ${this.#table} SET rolled_back_at = now()
      WHERE migration_name = ${escapeLiteral(name)} AND finished_at IS NULL AND rolled_back_at IS NULL`;
  }
}
