import type { Client } from 'pg';
import { ConnectsToError } from '../../../errors';
import { isConcurrent, runConcurrently } from '../concurrent-index';
import { isRefusal, OUTSIDE_SCHEMA } from '../confinement/refusal';
import { unlessInstalled } from '../create-extension';
import type { Run } from '../history';
import { isAtomic, onlySetsSession, type Script, type Step } from './script';
import type { ScriptStatement } from '../../admin/sql-script';
import { hasSqlState, SQLSTATE } from '../../../postgres/sqlstate';

/** The SQL that keeps a script's record. Each is safe to send when the one before it was. */
export interface Ledger {
  /** Before a script that can stop halfway, so that a crash shows as a failed migration. */
  readonly started: string;
  /** After the script, with or without `started`. */
  readonly finished: string;
  /** Undoes `started`. */
  readonly withdrawn: string;
  /** Whether an error is recorded even when the script left nothing behind. */
  readonly recordsEveryError: boolean;
  failed(logs: string): string;
}

// The SQLSTATEs of a statement that cannot run in a transaction, a procedure that commits, an enum
// value that is not yet committed, and a table with pending deferred checks.
const NEEDS_COMMITS = [
  SQLSTATE.activeSqlTransaction,
  SQLSTATE.invalidTransactionTermination,
  SQLSTATE.unsafeNewEnumValueUsage,
  SQLSTATE.objectInUse,
];
// Transient errors, which are not the script's fault.
const PASSING = [
  SQLSTATE.lockNotAvailable,
  SQLSTATE.deadlockDetected,
  SQLSTATE.serializationFailure,
];

/** One run of one Prisma script on one database. */
export class ScriptRunner {
  #current: ScriptStatement | undefined;
  #isStarted = false;
  #leftSomething = false;

  constructor(
    private readonly client: Client,
    private readonly database: string,
    private readonly run: Run,
    private readonly name: string,
    private readonly script: Script,
    private readonly ledger: Ledger,
  ) {}

  async execute(): Promise<void> {
    const { unclosed, file } = this.script;
    if (unclosed) {
      throw new ConnectsToError(
        'MIGRATION_FAILED',
        `${this.name} was not run: the BEGIN at line ${unclosed.line} of ${file} has no COMMIT. Add one.`,
      );
    }
    try {
      if (!(await this.#inOneTransaction())) await this.#stepByStep();
    } catch (error) {
      throw await this.#failure(error as Error);
    }
  }

  /** False, with nothing done, if the script cannot run that way. */
  async #inOneTransaction(): Promise<boolean> {
    const { whole } = this.script;
    if (!whole) return false;
    try {
      await this.#retrying(async () => {
        await this.client.query(whole.begin);
        await this.#send(whole.body);
        await this.client.query(`${this.ledger.finished}; COMMIT`);
      });
      return true;
    } catch (error) {
      if (hasSqlState(error, ...NEEDS_COMMITS)) return false;
      throw error;
    }
  }

  async #stepByStep(): Promise<void> {
    this.#current = undefined;
    await this.#retrying(() => this.client.query(this.ledger.started));
    this.#isStarted = true;
    for (const step of this.script.steps) {
      if (isAtomic(step)) {
        await this.#retrying(() => this.#send(step));
        this.#leftSomething ||= !onlySetsSession(step);
      } else {
        const hadLeft = this.#leftSomething;
        this.#leftSomething = true;
        await this.#send(step).catch((error: unknown) => {
          if (isRefusal(error) && step.length === 1) this.#leftSomething = hadLeft;
          throw error;
        });
      }
    }
    await this.#retrying(() => this.client.query(this.ledger.finished));
  }

  async #send(step: Step): Promise<void> {
    for (const statement of step) {
      this.#current = statement;
      const send = (): Promise<unknown> => this.client.query(unlessInstalled(statement.sql));
      await (isConcurrent(statement) && step.length === 1
        ? runConcurrently(this.client, statement, this.run.lockTimeoutMs, send)
        : send());
    }
    this.#current = undefined;
  }

  #retrying(work: () => Promise<unknown>): Promise<unknown> {
    return this.run.retrying(() =>
      work().catch(async (error: unknown) => {
        await this.#attempt('ROLLBACK');
        throw error;
      }),
    );
  }

  async #failure(cause: Error & { code?: string; detail?: string }): Promise<Error> {
    const { name, ledger } = this;
    const where = this.#current ? ` at line ${this.#current.line} of ${this.script.file}` : '';
    const detail = cause.detail ? ` (${cause.detail})` : '';
    const isRefused = isRefusal(cause);
    const what = `${name} failed${where}: ${cause.message}${isRefused ? '' : `${detail}.`}`;
    const isPassing = hasSqlState(cause, ...PASSING);
    const resolve = `db:migrate:resolve ${name} --database ${this.database}`;

    let cure: string;
    if (!(await this.#attempt('ROLLBACK'))) {
      cure = this.#isStarted
        ? `The connection was lost, and part of it may have run. Look at the database, then run ${resolve} with --applied or --rolled-back.`
        : 'The connection was lost. It ran either whole or not at all, so run the task again.';
    } else if (this.#leftSomething || (ledger.recordsEveryError && !isPassing && !isRefused)) {
      await this.#attempt(ledger.failed(`${what}\n\nDatabase error code: ${cause.code}`));
      cure = this.#leftSomething
        ? `It cannot run in one transaction, so the statements before that one stand. Finish or undo it by hand, then run ${resolve} with --applied or --rolled-back.`
        : `It changed nothing, and is recorded as failed. Mend the cause, then run ${resolve} --rolled-back and migrate again.`;
    } else {
      if (this.#isStarted) await this.#attempt(ledger.withdrawn);
      cure = isPassing
        ? 'It changed nothing. Look for a transaction that is held open, and run the task again.'
        : 'It changed nothing. Mend the cause, and run the task again.';
    }
    const code = isRefused ? OUTSIDE_SCHEMA : 'MIGRATION_FAILED';
    return new ConnectsToError(code, `${what} ${cure}`, { cause });
  }

  /** For tidying up after an error, which a second error must not hide. */
  #attempt(sql: string): Promise<boolean> {
    return this.client.query(sql).then(
      () => true,
      () => false,
    );
  }
}
