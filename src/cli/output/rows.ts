import type { QueryDetails } from '../../tasks/scripts';
import type { DatabaseResult, TaskReport } from '../../tasks/task';
import { failures, summary, type ConfigOf } from './summary';
import { cell, table } from './table';

/** One table of all the databases' rows, then a line for those that gave none. */
export function rowLines(report: TaskReport<QueryDetails>, configOf: ConfigOf): string[] {
  const found = report.databases.flatMap(({ name, rows = [] }) =>
    rows.map((row) => ({ name, row })),
  );
  const columns = [...new Set(found.flatMap(({ row }) => Object.keys(row)))];
  const head = ['database', ...columns];
  const body = found.map(({ name, row }) => [name, ...columns.map((column) => cell(row[column]))]);
  const empty = report.databases.filter(({ ok, rows }) => ok && !rows?.length);
  const tags = summary({ ok: true, databases: empty }, commandTag, configOf);
  return [...(body.length > 0 ? table(head, body) : []), ...tags, ...failures(report, configOf)];
}

function commandTag({ command, rowCount }: DatabaseResult<QueryDetails>): string {
  return [command, rowCount].join(' ').trim();
}
