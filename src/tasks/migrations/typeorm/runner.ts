import type { Client } from 'pg';
import type { Table } from 'typeorm';
import { describeStatement } from '../../../sql/statement';
import { PostgresQueryRunner, type PostgresDriver } from '../../../typeorm/internals';
import { statementsOf } from '../../admin/sql-script';
import { isConcurrent, runConcurrently } from '../concurrent-index';
import { isRefusal } from '../confinement/refusal';
import { unlessInstalled } from '../create-extension';
import type { Run } from '../history';

type QueryArguments = Parameters<PostgresQueryRunner['query']>;

const BEGIN = 'START TRANSACTION';
const CREATE_SCHEMA = /^\s*CREATE\s+SCHEMA\s+(?=(?:"([^"]+)"|(\w+))\s*(?:;|$))/i;

/** What a migration outside a transaction has done so far. */
export interface Unprotected {
  readonly run: Run;
  hasChanged: boolean;
}

/** TypeORM's runner, on a task's own session. */
export class MigrationRunner extends PostgresQueryRunner {
  readonly #client: Client;
  readonly #unprotected: () => Unprotected | undefined;
  readonly #recordSchema: string;
  #knownTable: boolean | undefined;
  #withCommit: { readonly sql: string; readonly beginsNext: boolean } | undefined;
  /** Whether the last commit began a transaction that TypeORM has yet to ask for. */
  #hasBegun = false;

  constructor(
    driver: PostgresDriver,
    client: Client,
    recordSchema: string,
    unprotected: () => Unprotected | undefined,
  ) {
    super(driver, 'master');
    this.#client = client;
    this.#recordSchema = recordSchema;
    this.#unprotected = unprotected;
  }

  override async connect(): Promise<Client> {
    return this.#client;
  }

  /** In a transaction that TypeORM began, with none of its savepoints open. */
  get isAtTopLevel(): boolean {
    return this.transactionDepth === 1 && this.#client.getTransactionStatus() === 'T';
  }

  /**
   * Runs `work` with `hasTable` answered from `exists`, which saves a round trip. If `exists` is
   * undefined, the server is asked.
   */
  async knowingTable(exists: boolean | undefined, work: () => Promise<void>): Promise<void> {
    this.#knownTable = exists;
    try {
      await work();
    } finally {
      this.#knownTable = undefined;
    }
  }

  override async hasTable(table: Table | string): Promise<boolean> {
    return this.#knownTable ?? (await super.hasTable(table));
  }

  /** Sends a statement in the round trip of the commit, and with `beginsNext` the next BEGIN too. */
  sendWithCommit(sql: string, { beginsNext }: { readonly beginsNext: boolean }): void {
    this.#withCommit = { sql, beginsNext };
  }

  override async release(): Promise<void> {
    if (this.#hasBegun) await this.#client.query('ROLLBACK');
    this.#hasBegun = false;
    await super.release();
  }

  override async query(...args: QueryArguments): Promise<never> {
    const [sql] = args;
    if (sql === BEGIN && this.#hasBegun) {
      this.#hasBegun = false;
      return [] as never;
    }
    const held = sql === 'COMMIT' ? this.#withCommit : undefined;
    if (!held) return await this.#send(args);
    this.#withCommit = undefined;
    await super.query([held.sql, sql, ...(held.beginsNext ? [BEGIN] : [])].join('; '));
    this.#hasBegun = held.beginsNext;
    return [] as never;
  }

  /** With no transaction to retry, a statement that met `lock_timeout` is retried by itself. */
  async #send(args: QueryArguments): Promise<never> {
    args[0] = unlessInstalled(allowingSchema(args[0], this.#recordSchema));
    const send = (): Promise<never> => super.query(...args) as Promise<never>;
    const state = this.#unprotected();
    if (!state) return await send();
    const { write, opaque, parts, several } = describeStatement(args[0]);
    const isAlone = this.#client.getTransactionStatus() === 'I' && !parts;
    const [only] = isAlone && !several ? statementsOf(args[0]) : [];
    const concurrent = only && isConcurrent(only) ? only : undefined;
    const hadChanged = state.hasChanged;
    state.hasChanged ||= concurrent !== undefined || parts !== undefined || opaque;
    try {
      const result = await (concurrent
        ? runConcurrently(this.#client, concurrent, state.run.lockTimeoutMs, send)
        : isAlone
          ? state.run.retrying(send)
          : send());
      state.hasChanged ||= write !== undefined;
      return result;
    } catch (error) {
      if (isAlone && isRefusal(error)) state.hasChanged = hadChanged;
      throw error;
    }
  }
}

/** The records' schema is made first, unless a migration's text shows that it makes that schema. */
function allowingSchema(sql: string, schema: string): string {
  const [, quoted, bare] = CREATE_SCHEMA.exec(sql) ?? [];
  const isSame = (quoted ?? bare?.toLowerCase()) === schema;
  return isSame ? sql.replace(CREATE_SCHEMA, '$&IF NOT EXISTS ') : sql;
}
