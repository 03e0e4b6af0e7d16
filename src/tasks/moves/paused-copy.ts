import { ConnectsToError, listNames } from '../../errors';
import { hasSqlState, SQLSTATE } from '../../postgres/sqlstate';
import { inTransaction } from '../admin/client';
import type { Move } from './move';
import { crossingsOf, danglingSql, foreignKeysOf, type Crossing } from './references';
import { AS_REPLICA, checkEqual, columnsOf, hashOf, isWritten, tallySql, type Tally } from './rows';
import type { Side } from './side';
import { labelOf, nameOn, rowsOn, type TenantTable } from './tenant-tables';

type Ends = Pick<Move, 'key' | 'tables' | 'source' | 'target'>;

interface Statements {
  readonly table: TenantTable;
  readonly select: string;
  readonly insert: string;
}

/** What to do about tables that are too large for the pause. */
export function curesFor(tables: readonly TenantTable[]): string {
  const children = tables.filter(({ through }) => through).map(labelOf);
  const backfill =
    children.length > 0 ? `give ${listNames(children)} the key with keys:backfill, ` : '';
  return `Raise --max-pause, ${backfill}or move with --offline.`;
}

export function isCancelled(error: unknown): boolean {
  return hasSqlState(error, SQLSTATE.queryCanceled);
}

/**
 * Copies the tables that replication cannot filter, while the tenant's writes are paused. It uses
 * plain statements and not COPY, since a session stays usable after their timeout.
 */
export class PausedCopy {
  readonly tables: readonly TenantTable[];
  readonly #move: Ends;
  readonly #statements: readonly Statements[];
  readonly #hashes: readonly string[];
  /** The target's foreign keys by which these tables can lead out of the tenant. */
  readonly #crossings: readonly Crossing[];

  private constructor(
    move: Ends,
    statements: Statements[],
    hashes: string[],
    crossings: Crossing[],
  ) {
    this.tables = statements.map(({ table }) => table);
    this.#move = move;
    this.#statements = statements;
    this.#hashes = hashes;
    this.#crossings = crossings;
  }

  /** Reads the catalogue, so that the pause need not. */
  static async prepare(move: Ends): Promise<PausedCopy> {
    const { source, target, key } = move;
    const statements: Statements[] = [];
    const hashes: string[] = [];
    for (const table of move.tables.filter(({ isUnpublished }) => isUnpublished)) {
      const columns = (await columnsOf(target, table)).filter(isWritten);
      const list = (of: (column: (typeof columns)[number], at: number) => string): string =>
        columns.map(of).join();
      statements.push({
        table,
        select: `SELECT ${list(({ name }, at) => `array_agg(${name}::text)::text AS c${at}`)} FROM ${rowsOn(source, table, key)}`,
        insert: `INSERT INTO ${nameOn(target, table)} (${list(({ name }) => name)}) OVERRIDING SYSTEM VALUE
                 SELECT ${list(({ type }, at) => `c${at}::${type}`)}
                   FROM unnest(${list((_, at) => `$${at + 1}::text[]`)}) AS copied (${list((_, at) => `c${at}`)})`,
      });
      hashes.push(await hashOf(source, table));
    }
    const all = statements.length > 0 ? crossingsOf(await foreignKeysOf(target, move.tables)) : [];
    const crossings = all.filter(({ from }) => from.isUnpublished);
    return new PausedCopy(move, statements, hashes, crossings);
  }

  /** Counts and checksums, in one statement that is cancelled at `deadline`. */
  async tallies(side: Side, deadline: number): Promise<Tally[]> {
    if (this.tables.length === 0) return [];
    const parts = this.tables.map((table, at) => {
      const sql = tallySql(this.#hashes[at] as string, rowsOn(side, table, this.#move.key));
      return `SELECT ${at} AS place, * FROM (${sql}) AS tally`;
    });
    return (await until(
      deadline,
      side,
      `${parts.join(' UNION ALL ')} ORDER BY 1`,
    )) as unknown as Tally[];
  }

  /**
   * Copies and compares in one transaction on the target, with `close` as its last step. If the
   * rows were committed while the source is open, replication could delete their parents and orphan
   * them. If the source `wasClosed`, an earlier run may have committed them.
   */
  async run(
    move: Move,
    { deadline, wasClosed }: { deadline: number; wasClosed: boolean },
    close: () => Promise<void>,
  ): Promise<void> {
    const { source, target, key } = move;
    const had = await this.tallies(source, deadline);
    await inTransaction(target.client, async (ask) => {
      await ask(AS_REPLICA);
      for (const table of wasClosed ? [...this.tables].reverse() : [])
        await ask(`DELETE FROM ${rowsOn(target, table, key)}`);
      for (const [at, { table, select, insert }] of this.#statements.entries()) {
        if (had[at]?.rows === 0) continue;
        const [columns = {}] = await until(deadline, source, select);
        await ask(limitSql(deadline));
        await ask(insert, Object.values(columns)).catch((error: Error) => {
          throw hasSqlState(error, SQLSTATE.uniqueViolation) ? taken(move, table, error) : error;
        });
      }
      const has = await this.tallies(target, deadline);
      for (const [at, table] of this.tables.entries())
        checkEqual(move, table, had[at] as Tally, has[at] as Tally);
      await this.#checkReferences(deadline);
      await ask('SET LOCAL statement_timeout = 0');
      await close();
    });
  }

  /**
   * Checks the rows that the copied ones refer to, since nothing on the target has protected them
   * from deletion so far. A NOT VALID foreign key may dangle on the source too.
   */
  async #checkReferences(deadline: number): Promise<void> {
    const { source, target, key } = this.#move;
    if (this.#crossings.length === 0) return;
    const parts = this.#crossings.map((crossing) => `(${danglingSql(target, crossing, key)})`);
    const [row = {}] = await until(deadline, target, `SELECT ARRAY[${parts.join()}] AS counts`);
    for (const [at, count] of (row.counts as number[]).entries()) {
      if (count === 0) continue;
      const crossing = this.#crossings[at] as Crossing;
      const [had] = await until(deadline, source, danglingSql(source, crossing, key));
      if (had?.count === count) continue;
      throw new ConnectsToError(
        'MOVE_MISMATCH',
        `${labelOf(crossing.from)} refers to rows of ${labelOf(crossing.to)} that ${target.shard} no longer has. The tenant has not moved. Put them back and run the same command, or add --abort.`,
      );
    }
  }
}

function limitSql(deadline: number): string {
  return `SET LOCAL statement_timeout = ${Math.max(Math.ceil(deadline - performance.now()), 1)}`;
}

/**
 * The server starts the timer of `statement_timeout` at each statement, so a SET earlier in the
 * same text applies.
 */
async function until(
  deadline: number,
  { client }: Side,
  sql: string,
): Promise<Record<string, unknown>[]> {
  const results = await client.query<Record<string, unknown>>(`${limitSql(deadline)}; ${sql}`);
  return [results].flat().at(-1)?.rows ?? [];
}

function taken({ target }: Move, table: TenantTable, cause: Error): ConnectsToError {
  return new ConnectsToError(
    'MOVE_STALLED',
    `A row of ${labelOf(table)} has a unique value that another tenant has on ${target.shard}: ${cause.message}. Nothing is lost: change it on one side and run the same command, or add --abort.`,
    { cause },
  );
}
