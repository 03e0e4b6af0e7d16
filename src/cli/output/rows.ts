import type { QueryDetails } from '../../tasks/scripts';
import type { DatabaseResult, TaskReport } from '../../tasks/task';
import { paint } from './colour';
import { failures, summary, type ConfigOf } from './summary';

/** One table of all the databases' rows, then a line for those that gave none. */
export function rowLines(report: TaskReport<QueryDetails>, configOf: ConfigOf): string[] {
  const found = report.databases.flatMap(({ name, rows = [] }) =>
    rows.map((row) => ({ name, row })),
  );
  const columns = [...new Set(found.flatMap(({ row }) => Object.keys(row)))];
  const head = ['database', ...columns];
  const body = found.map(({ name, row }) => [name, ...columns.map((column) => cell(row[column]))]);
  const widths = head.map((title, i) =>
    body.reduce((widest, cells) => Math.max(widest, cells[i]?.length ?? 0), title.length),
  );
  const line = (cells: string[]): string =>
    cells
      .map((text, i) => text.padEnd(widths[i] ?? 0))
      .join('  ')
      .trimEnd();

  const table = body.length > 0 ? [paint('bold', line(head)), ...body.map(line)] : [];
  const empty = report.databases.filter(({ ok, rows }) => ok && !rows?.length);
  const tags = summary({ ok: true, databases: empty }, commandTag, configOf);
  return [...table, ...tags, ...failures(report, configOf)];
}

export function commandTag({ command, rowCount }: DatabaseResult<QueryDetails>): string {
  return [command, rowCount].join(' ').trim();
}

export function cell(value: unknown): string {
  if (value === undefined) return '';
  if (value === null) return 'NULL';
  if (value instanceof Date) return value.toJSON() ?? String(value);
  if (Buffer.isBuffer(value)) return `\\x${value.toString('hex')}`;
  const text =
    typeof value === 'string'
      ? value
      : typeof value === 'number'
        ? `${value}`
        : JSON.stringify(value);
  // A row's text may hold line ends, and sequences that a terminal would obey.
  return text.replace(
    /\p{Cc}/gu,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}
