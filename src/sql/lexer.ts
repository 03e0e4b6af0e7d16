/** A `word` is folded to lower case, as the server folds it. A `quoted` name keeps its case. */
export interface Token {
  readonly kind: 'word' | 'quoted' | 'literal' | 'symbol';
  readonly text: string;
  readonly start: number;
}

const SPACE = /[ \t\n\r\f\v]+|--[^\n\r]*/y;
const WORD = /[A-Za-z_\u0080-\uffff][\w$\u0080-\uffff]*/y;
const NUMBER_OR_PARAMETER = /\$?\d+/y;
const DOLLAR_TAG = /\$(?:[A-Za-z_\u0080-\uffff][\w\u0080-\uffff]*)?\$/y;

/**
 * Cuts SQL into tokens by PostgreSQL's rules, in linear time, with `standard_conforming_strings`
 * on. It never throws: what is left open runs to the end, and the server reports it.
 */
export function tokenize(sql: string): Token[] {
  const tokens: Token[] = [];
  let at = 0;
  const take = (kind: Token['kind'], text: string, end: number): void => {
    tokens.push({ kind, text, start: at });
    at = end;
  };

  while (at < sql.length) {
    const char = sql.charAt(at);
    let end: number;
    if (char === '"') {
      end = endOfQuotes(sql, at, false);
      take('quoted', sql.slice(at + 1, end - 1).replaceAll('""', '"'), end);
    } else if (char === "'") {
      take('literal', '', endOfQuotes(sql, at, false));
    } else if ((char === 'e' || char === 'E') && sql[at + 1] === "'") {
      take('literal', '', endOfEscapeString(sql, at + 1));
    } else if ((end = match(SPACE, sql, at))) {
      at = end;
    } else if ((end = match(WORD, sql, at))) {
      take('word', foldCase(sql.slice(at, end)), end);
    } else if (char === '/' && sql[at + 1] === '*') {
      at = endOfComment(sql, at);
    } else if ((end = match(NUMBER_OR_PARAMETER, sql, at))) {
      take('literal', '', end);
    } else if ((end = match(DOLLAR_TAG, sql, at))) {
      const close = sql.indexOf(sql.slice(at, end), end);
      take('literal', '', close < 0 ? sql.length : close + end - at);
    } else {
      take('symbol', char, at + 1);
    }
  }
  return tokens;
}

/** The token's text if it is a keyword or a symbol, which a quoted name never is. */
export function keyword(token: Token | undefined): string {
  return token && token.kind !== 'quoted' ? token.text : '';
}

/** Groups tokens by statement. Semicolons inside a rule or a `BEGIN ATOMIC` body end nothing. */
export function splitStatements(tokens: readonly Token[]): Token[][] {
  const statements: Token[][] = [];
  let current: Token[] = [];
  let parentheses = 0;
  let blocks = 0;
  for (const token of tokens) {
    const text = keyword(token);
    if (text === ';' && parentheses <= 0 && blocks === 0) {
      if (current.length > 0) statements.push(current);
      current = [];
      continue;
    }
    const previous = keyword(current.at(-1));
    const isLabel = previous === 'as' || previous === '.';
    if (text === '(') parentheses++;
    else if (text === ')') parentheses--;
    else if (text === 'atomic' && previous === 'begin' && keyword(current[0]) === 'create')
      blocks++;
    else if (blocks > 0 && !isLabel && text === 'case') blocks++;
    else if (blocks > 0 && !isLabel && text === 'end') blocks--;
    current.push(token);
  }
  if (current.length > 0) statements.push(current);
  return statements;
}

function match(pattern: RegExp, sql: string, at: number): number {
  pattern.lastIndex = at;
  return pattern.test(sql) ? pattern.lastIndex : 0;
}

// The server folds only ASCII letters.
function foldCase(word: string): string {
  return /[\u0080-\uffff]/.test(word)
    ? word.replace(/[A-Z]+/g, (letters) => letters.toLowerCase())
    : word.toLowerCase();
}

function endOfQuotes(sql: string, open: number, backslashEscapes: boolean): number {
  const quote = sql[open];
  for (let at = open + 1; at < sql.length; at++) {
    if (backslashEscapes && sql[at] === '\\') at++;
    else if (sql[at] === quote && sql[++at] !== quote) return at;
  }
  return sql.length;
}

// A string that goes on after a line break keeps the escape rules of its first part.
function endOfEscapeString(sql: string, open: number): number {
  for (;;) {
    const end = endOfQuotes(sql, open, true);
    let next = end;
    for (let skipped; (skipped = match(SPACE, sql, next));) next = skipped;
    if (sql[next] !== "'" || !/[\n\r]/.test(sql.slice(end, next))) return end;
    open = next;
  }
}

function endOfComment(sql: string, open: number): number {
  let depth = 0;
  for (let at = open; at < sql.length; at++) {
    if (sql.startsWith('/*', at)) {
      depth++;
      at++;
    } else if (sql.startsWith('*/', at)) {
      at++;
      if (--depth === 0) return at + 1;
    }
  }
  return sql.length;
}
