import { setTimeout as delay } from 'node:timers/promises';
import { escapeIdentifier, escapeLiteral } from 'pg';
import { NOTICE_MS } from '../../connections/moves';
import { dropTriggers, triggersOf } from './fence';
import type { MoveRecord } from './move';
import { lagOf } from './mover';
import type { Records } from './records';
import { deleteRows } from './rows';
import type { Side } from './side';
import { nameOn, rowsOn } from './tenant-tables';

/** Deletes what a finished move left on its source, and then its triggers. Gives the count of rows. */
export async function cleanUp(
  { id, key, tables }: MoveRecord,
  source: Side,
  records: Records,
  timeoutMs: number,
): Promise<number> {
  await records.step(id, 'cleanup');
  await delay(NOTICE_MS);
  const fenced = (await triggersOf({ id, source })).map(({ table, column, isPartitioned }) => {
    const where =
      column === null ? '' : ` WHERE ${escapeIdentifier(column)} = ${escapeLiteral(key)}`;
    return `${isPartitioned ? '' : 'ONLY '}${table}${where}`;
  });
  // A migration may have dropped a trigger, to change the type of its column.
  const recorded: string[] = [];
  for (const table of tables) {
    const sql = 'SELECT FROM pg_attribute WHERE attrelid = to_regclass($1) AND attname = $2';
    if ((await source.ask(sql, [nameOn(source, table), table.column]))[0])
      recorded.push(rowsOn(source, table, key));
  }
  const rows = await deleteRows(source, [...fenced, ...recorded]);
  await dropTriggers({ id, source, timeoutMs });
  await records.end(id, 'cleaned', source.shard, await lagOf(source));
  return rows;
}
