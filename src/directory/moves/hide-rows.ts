import { escapeIdentifier, escapeLiteral } from 'pg';
import { keyword, tokenize, type Token } from '../../sql/lexer';

/** One tenant's rows. */
export interface HiddenRows {
  readonly key: string;
  /** The key column of each table, or null where every row is the tenant's. */
  readonly columns: Readonly<Record<string, string | null>>;
}

const AFTER_WHERE = new Set(
  'group having window order limit offset fetch for union intersect except ;'.split(' '),
);

/**
 * Makes each SELECT that starts from one of these tables leave those rows out. It is for an ORM's own
 * SQL, which names one table after FROM, gives it a quoted alias or none, and joins the rest to it.
 */
export function hideRows(sql: string, hidden: readonly HiddenRows[]): string {
  const tokens = tokenize(sql);
  const startOf = (at: number): number => tokens[at]?.start ?? sql.length;
  const insertions: [number, string][] = [];
  for (const [from, token] of tokens.entries()) {
    if (keyword(token) !== 'from' || keyword(tokens[from - 1]) === 'distinct') continue;
    let name = from + 1;
    while (keyword(tokens[name + 1]) === '.') name += 2;
    if (tokens[name]?.kind !== 'quoted') continue;
    const alias = name + (keyword(tokens[name + 1]) === 'as' ? 2 : 1);
    const [first, last] = tokens[alias]?.kind === 'quoted' ? [alias, alias] : [from + 1, name];
    const qualifier = tokens
      .slice(first, last + 1)
      .map(({ kind, text }) => (kind === 'symbol' ? text : escapeIdentifier(text)))
      .join('');
    const condition = conditionFor((tokens[name] as Token).text, qualifier, hidden);
    if (!condition) continue;
    const { where, end } = whereAfter(tokens, last + 1);
    if (where === undefined) insertions.push([startOf(end), `\nWHERE ${condition} `]);
    else insertions.push([startOf(where + 1), ` ${condition} AND (`], [startOf(end), '\n) ']);
  }
  return insertions
    .sort(([a], [b]) => b - a)
    .reduce((text, [at, more]) => text.slice(0, at) + more + text.slice(at), sql);
}

function conditionFor(table: string, qualifier: string, hidden: readonly HiddenRows[]): string {
  const keys = new Map<string, string[]>();
  for (const { key, columns } of hidden) {
    if (!Object.hasOwn(columns, table)) continue;
    const column = columns[table];
    if (typeof column !== 'string') return 'false';
    if (!keys.get(column)?.push(escapeLiteral(key))) keys.set(column, [escapeLiteral(key)]);
  }
  return [...keys]
    .map(
      ([column, list]) =>
        `(${qualifier}.${escapeIdentifier(column)} IN (${list.join()})) IS NOT TRUE`,
    )
    .join(' AND ');
}

/** The WHERE of the SELECT that goes on at `start`, and where that clause ends or would. */
function whereAfter(tokens: readonly Token[], start: number): { where?: number; end: number } {
  let where: number | undefined;
  let end = start;
  for (let depth = 0; end < tokens.length; end++) {
    const word = keyword(tokens[end - 1]) === '.' ? '' : keyword(tokens[end]);
    if (word === '(') depth++;
    else if (word === ')') depth--;
    if (depth < 0 || (depth === 0 && AFTER_WHERE.has(word))) break;
    if (depth === 0 && word === 'where') where = end;
  }
  return { where, end };
}
