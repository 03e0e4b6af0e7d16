import { pipeline } from 'node:stream/promises';
import { ConfigurationError, ConnectsToError } from '../../errors';
import { hasSqlState, SQLSTATE } from '../../postgres/sqlstate';
import { inTransaction } from '../admin/client';
import type { Move } from './move';
import type { Side } from './side';
import { labelOf, nameOn, rowsOn, type TenantTable } from './tenant-tables';

export interface Tally {
  readonly rows: number;
  readonly checksum: string | null;
}

/** As in replication, neither the app's triggers nor foreign keys fire, so rows go in any order. */
export const AS_REPLICA = 'SET LOCAL session_replication_role = replica';
const NEWLINE = 10;

/** Streams a query's rows from one side into a table of the other. */
export async function pipe(
  from: Side,
  query: string,
  to: Side,
  table: string,
  onRows?: (rows: number) => void,
): Promise<void> {
  const copy = require('pg-copy-streams') as typeof import('pg-copy-streams');
  const reader = from.client.query(copy.to(`COPY (${query}) TO STDOUT`));
  const writer = to.client.query(copy.from(`COPY ${table} FROM STDIN`));
  async function* counting(chunks: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
    for await (const chunk of chunks) {
      let rows = 0;
      for (let at = chunk.indexOf(NEWLINE); at >= 0; at = chunk.indexOf(NEWLINE, at + 1)) rows++;
      onRows?.(rows);
      yield chunk;
    }
  }
  await pipeline(reader, counting, writer).catch((error: unknown) => {
    // A session whose COPY was interrupted is unusable, so both are destroyed.
    for (const { client } of [from, to]) client.connection.stream.destroy();
    throw error;
  });
}

/** Copies in one transaction, so that it can be retried. */
export async function copyRows(move: Move, total: number): Promise<void> {
  const { source, target, key } = move;
  let rows = 0;
  await inTransaction(target.client, async (ask) => {
    await ask(AS_REPLICA);
    // Children are found through their parents, and so go first.
    for (const table of [...move.tables].reverse())
      await ask(`DELETE FROM ${rowsOn(target, table, key)}`);
    for (const table of move.tables) {
      const columns = (await columnsOf(source, table))
        .filter(isWritten)
        .map(({ name }) => name)
        .join();
      const query = `SELECT ${columns} FROM ${rowsOn(source, table, key)}`;
      await pipe(source, query, target, `${nameOn(target, table)} (${columns})`, (more) =>
        move.report({ step: 'copy', rows: (rows += more), total }),
      );
    }
  });
}

/** Each of `rows` is what follows DELETE FROM. */
export function deleteRows({ client, shard }: Side, rows: readonly string[]): Promise<number> {
  return inTransaction(client, async (ask) => {
    await ask(AS_REPLICA).catch((cause: unknown) => {
      if (!hasSqlState(cause, SQLSTATE.insufficientPrivilege)) throw cause;
      throw new ConfigurationError(
        `On ${shard}, deleting a tenant's rows needs SET on the parameter session_replication_role. Grant that, or give the shard a role named tasks whose user is a superuser.`,
        { cause },
      );
    });
    let count = 0;
    for (const some of rows) count += (await client.query(`DELETE FROM ${some}`)).rowCount ?? 0;
    return count;
  });
}

export async function countRows(side: Side, table: TenantTable, key: string): Promise<number> {
  const [row] = await side.ask(`SELECT count(*)::float8 AS rows FROM ${rowsOn(side, table, key)}`);
  return row?.rows as number;
}

export async function tallyOf(side: Side, table: TenantTable, key: string): Promise<Tally> {
  return await tally(side, await hashOf(side, table), rowsOn(side, table, key));
}

/** A sum, so that the order of rows does not matter. `rows` is what follows FROM. */
export function tallySql(hash: string, rows: string): string {
  return `SELECT count(*)::float8 AS rows, sum(${hash})::text AS checksum FROM ${rows}`;
}

export async function tally(side: Side, hash: string, rows: string): Promise<Tally> {
  return (await side.ask(tallySql(hash, rows)))[0] as unknown as Tally;
}

/** SQL for the hash of a row. A migration stamps each shard's rows with other times, so those may be left out. */
export async function hashOf(
  side: Side,
  table: TenantTable,
  { row = '', times = true } = {},
): Promise<string> {
  const columns = (await columnsOf(side, table)).filter(({ isTime }) => times || !isTime);
  return `hashtextextended(ROW(${columns.map(({ name }) => row + name).join()})::text COLLATE "C", 0)`;
}

/** Raises unless both sides show the same rows, each in the snapshot that it is in. */
export async function compareRows(move: Move, tables: readonly TenantTable[]): Promise<void> {
  const { source, target, key } = move;
  for (const table of tables)
    checkEqual(
      move,
      table,
      ...(await Promise.all([tallyOf(source, table, key), tallyOf(target, table, key)])),
    );
}

export function checkEqual({ target }: Move, table: TenantTable, had: Tally, has: Tally): void {
  if (had.rows === has.rows && had.checksum === has.checksum) return;
  const how = had.rows === has.rows ? 'have other values' : `are ${has.rows}, and not ${had.rows}`;
  throw new ConnectsToError(
    'MOVE_MISMATCH',
    `The tenant's rows of ${labelOf(table)} on ${target.shard} ${how}. It has not moved. Run the command with --abort, and look for what else changed those rows, such as a failover, a partition that was attached or dropped, or a trigger that is ENABLE ALWAYS.`,
  );
}

/** Throws if the tenant has written to a table that is not copied. Its writes must be paused. */
export async function checkKept({ source, kept, key }: Move): Promise<void> {
  for (const table of kept) {
    if ((await tallyOf(source, table, key)).checksum === table.checksum) continue;
    throw new ConnectsToError(
      'MOVE_MISMATCH',
      `${labelOf(table)} has no key column and is not copied, but was written on ${source.shard} during the move. The tenant has not moved. Run the command with --abort, and then choose a shard with no other key and none of its rows, or leave it behind with --skip.`,
    );
  }
}

export interface Column {
  /** The name, as SQL. */
  readonly name: string;
  /** The type, as SQL. */
  readonly type: string;
  readonly isGenerated: boolean;
  readonly isTime: boolean;
}

export function isWritten({ isGenerated }: Column): boolean {
  return !isGenerated;
}

/** Sorted by name, since the column order may differ between shards. */
export async function columnsOf(side: Side, table: TenantTable): Promise<Column[]> {
  const { rows } = await side.client.query<Column>(
    `SELECT quote_ident(attname) AS name, format_type(atttypid, atttypmod) AS type, attgenerated <> '' AS "isGenerated",
            atttypid = ANY ('{timestamp,timestamptz}'::regtype[]) AS "isTime"
       FROM pg_attribute WHERE attrelid = $1::regclass AND attnum > 0 AND NOT attisdropped ORDER BY attname`,
    [nameOn(side, table)],
  );
  return rows;
}
