import { UnsupportedQueryError } from '../../errors';

export type Row = Record<string, unknown>;

/** How an adapter sends SQL that was built around its ORM's. */
export interface Sender {
  /** How many parameters the ORM's SQL has. Further ones are numbered after them. */
  readonly parameters: number;
  /** Goes to the shard of the current frame. */
  send(sql: string, further: readonly string[]): Promise<Row[]>;
}

/** SQL for a `Sender`, with its further parameters. */
export interface Statement {
  readonly sql: string;
  readonly values: readonly string[];
}

/** Values as the server wrote them, which loses nothing. */
export type Texts = readonly (string | null)[];

/**
 * From this length, a filter's list is sent as one array. With a parameter for each value, the ORM
 * and the driver would pay for the list again on every shard, and a statement takes only so many.
 */
export const LONG_LIST = 1000;

// A cast to text would follow the server's DateStyle, and drop the padding of a char(n).
const BENT_BY_CAST = ['date', 'timestamp', 'timestamptz', 'bpchar']
  .map((type) => `'${type}'::regtype`)
  .join(', ');

/** SQL for a text that any server reads back as the same value. */
export function textOf(expression: string): string {
  return `CASE WHEN pg_typeof(${expression}) IN (${BENT_BY_CAST}) THEN to_json(${expression}) #>> '{}' ELSE (${expression})::text END`;
}

/** SQL for a JSON list of texts. */
export function listOf(texts: readonly string[]): string {
  return `to_json(ARRAY[${texts.join(', ')}]::text[])::text`;
}

export function typesOf(columns: readonly string[]): string {
  return listOf(columns.map((column) => `pg_typeof(${column})::text`));
}

export function parseTexts(list: unknown): Texts {
  return JSON.parse(list as string) as Texts;
}

/** A list as one parameter, which takes its type from the SQL around it. */
export function arrayLiteral(texts: readonly (string | null | undefined)[]): string {
  const elements = texts.map((text) => {
    if (typeof text !== 'string') return 'NULL';
    return `"${/["\\]/.test(text) ? text.replace(/["\\]/g, '\\$&') : text}"`;
  });
  return `{${elements.join(',')}}`;
}

/**
 * Rows from several shards, as a table for one server. Each list takes its type and collation from
 * the same column of `shape`, a query that is named here and never run.
 */
export function tableOf(
  sender: Sender,
  shape: string,
  columns: readonly string[],
  types: Texts,
  rows: readonly Texts[],
): Statement {
  if (types.some((type) => type?.endsWith('[]'))) {
    throw new UnsupportedQueryError(
      'Shards cannot be merged by an array column. Order or group by another column.',
    );
  }
  const lists = columns.map(
    (column, at) =>
      `COALESCE($${sender.parameters + at + 1}, ARRAY(SELECT ${column} FROM ${shape}))`,
  );
  return {
    sql: `unnest(${lists.join(', ')})`,
    values: columns.map((_column, at) => arrayLiteral(rows.map((row) => row[at]))),
  };
}
