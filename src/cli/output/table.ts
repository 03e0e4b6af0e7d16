import { paint } from './colour';

/** Columns padded to their widest cell, under a bold head. */
export function table(head: readonly string[], rows: readonly string[][]): string[] {
  const widths = head.map((title, at) =>
    rows.reduce((widest, row) => Math.max(widest, row[at]?.length ?? 0), title.length),
  );
  const line = (cells: readonly string[]): string =>
    cells
      .map((text, at) => text.padEnd(widths[at] ?? 0))
      .join('  ')
      .trimEnd();
  return [paint('bold', line(head)), ...rows.map(line)];
}

/** Any value as one line of text. */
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
